export interface Client {
  address: string;
  user?: string;
  /** Set where `access.repositories` lists the user. */
  mayUse?: (repository: string) => boolean;
}
