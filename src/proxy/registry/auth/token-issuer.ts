import { createCipheriv, createDecipheriv, randomBytes } from 'node:crypto';
import type { Credentials } from '../../../base/oci/auth.js';

const PREFIX = 'autoregistry.';
const LIFETIME = 24 * 60 * 60 * 1000;

export interface TokenClaims {
  registry: string;
  scopes: string[];
  /** Absent for a client that has none. */
  credentials?: Credentials;
}

/**
 * Issues the proxy's own bearer tokens. A token holds the client's credentials, encrypted, or none. So any client
 * can be challenged, even one with no login, and any replica can read the token.
 */
export class TokenIssuer {
  constructor(private readonly key: () => Buffer) {}

  seal(claims: TokenClaims): string {
    const nonce = randomBytes(12);
    const cipher = createCipheriv('aes-256-gcm', this.key(), nonce);
    const sealed = [
      cipher.update(JSON.stringify({ ...claims, until: Date.now() + LIFETIME })),
      cipher.final(),
    ];
    return PREFIX + Buffer.concat([nonce, cipher.getAuthTag(), ...sealed]).toString('base64url');
  }

  /** Nothing for a header that holds no token of ours. */
  open(authorization: string | undefined): TokenClaims | 'invalid' | undefined {
    const token = /^bearer +(\S+)$/i.exec(authorization ?? '')?.[1];
    if (!token?.startsWith(PREFIX)) return undefined;
    try {
      const bytes = Buffer.from(token.slice(PREFIX.length), 'base64url');
      const decipher = createDecipheriv('aes-256-gcm', this.key(), bytes.subarray(0, 12), {
        authTagLength: 16,
      });
      decipher.setAuthTag(bytes.subarray(12, 28));
      const text = Buffer.concat([decipher.update(bytes.subarray(28)), decipher.final()]).toString();
      const claims = JSON.parse(text) as TokenClaims & { until: number };
      return claims.until > Date.now() ? claims : 'invalid';
    } catch {
      return 'invalid';
    }
  }
}
