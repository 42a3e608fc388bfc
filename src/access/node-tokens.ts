import { createHmac, timingSafeEqual } from 'node:crypto';

/**
 * Issues the tokens with which wired nodes log in to a gateway. They are derived from the CA's key, so `ca rotate`
 * revokes them all.
 */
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
