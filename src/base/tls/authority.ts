import { generateKeyPair, hkdfSync } from 'node:crypto';
import { isIP } from 'node:net';
import { dirname } from 'node:path';
import { createSecureContext, type SecureContext } from 'node:tls';
import { promisify } from 'node:util';
import { LRUCache } from 'lru-cache';
import { type Ca, readCa } from './ca-files.js';
import { createLeafCertificate, permittedNames } from './certificate.js';

export interface Leaf {
  cert: string;
  key: string;
}

/** Leaves live for 90 days, so one that is a week old is renewed in good time. */
const RENEW_AFTER = 7 * 24 * 60 * 60 * 1000;

/** Issues certificates for the hosts that the proxy answers as. */
export class Authority {
  private readonly contexts = new LRUCache<string, SecureContext>({
    max: 1000,
    ttl: RENEW_AFTER,
    ignoreFetchAbort: true,
    fetchMethod: async (hostname) => createSecureContext(await this.issue([hostname])),
  });
  private derived?: Buffer;

  constructor(public ca: Ca) {}

  async issue(hostnames: string[]): Promise<Leaf> {
    const { ca } = this;
    const keys = await promisify(generateKeyPair)('ec', { namedCurve: 'P-256' });
    const leaf = await createLeafCertificate(hostnames, keys.publicKey, ca);
    return {
      cert: `${leaf.toString()}${ca.pem}`,
      key: keys.privateKey.export({ type: 'pkcs8', format: 'pem' }).toString(),
    };
  }

  /** The TLS context for a host. It is reused, so that clients can resume their sessions. */
  contextFor(hostname: string): Promise<SecureContext> {
    return this.contexts.forceFetch(hostname);
  }

  /** The host names that the CA's name constraints rule out. */
  forbidden(hostnames: string[]): string[] {
    const permitted = permittedNames(this.ca.certificate);
    const covers = (name: string): boolean =>
      permitted.some((domain) => name === domain || name.endsWith(`.${domain.replace(/^\./, '')}`));
    return permitted.length > 0 ? hostnames.filter((name) => !isIP(name) && !covers(name)) : [];
  }

  /**
   * A secret that is derived from the CA's key, for sealing tokens and hashing logins. Replicas with the same CA get
   * the same one.
   */
  get secret(): Buffer {
    this.derived ??= Buffer.from(
      hkdfSync('sha256', this.ca.key.export({ type: 'pkcs8', format: 'der' }), 'autoregistry', '', 32),
    );
    return this.derived;
  }

  reload(): void {
    this.ca = readCa(dirname(this.ca.path));
    this.derived = undefined;
    this.contexts.clear();
  }
}
