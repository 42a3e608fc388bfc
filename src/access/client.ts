export interface Client {
  address: string;
  port?: number;
  /** The user name in its proxy URL. Unlike `user`, it is set also where no login is checked. */
  proxyUser?: string;
  user?: string;
  /** Set where `access.repositories` lists the user. */
  mayUse?: (repository: string) => boolean;
}
