import { createHmac } from 'node:crypto';
import { isSameSecret } from '../../base/text/secrets.js';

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
    return isSameSecret(token, this.issue(cluster)) ? cluster : undefined;
  }
}
