import { createHmac, timingSafeEqual } from 'node:crypto';

/** The logins of nodes that `attach` wired to a gateway. They come from the CA's key, and end with it. */
export class NodeTokens {
  constructor(private readonly secret: () => Buffer) {}

  issue(cluster: string): string {
    return `${cluster}.${createHmac('sha256', this.secret()).update(`node ${cluster}`).digest('hex')}`;
  }

  /** The cluster that a token was issued for. */
  verify(token: unknown): string | undefined {
    if (typeof token !== 'string') return undefined;
    const cluster = token.slice(0, token.lastIndexOf('.'));
    const [given, right] = [Buffer.from(token), Buffer.from(this.issue(cluster))];
    return given.length === right.length && timingSafeEqual(given, right) ? cluster : undefined;
  }
}
