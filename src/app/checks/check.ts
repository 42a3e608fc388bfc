export interface Check {
  name: string;
  status: 'ok' | 'warn' | 'fail';
  detail: string;
  fix?: string;
  /** Does what `fix` says, for `doctor --fix`. */
  mend?: () => Promise<unknown>;
}

export type Finding = Omit<Check, 'name'>;
