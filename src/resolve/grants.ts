import { createHmac } from 'node:crypto';
import type { Catalog } from '../store/catalog.js';
import { UpstreamRefusal } from '../upstream/errors.js';
import type { UpstreamRepository } from '../upstream/upstream-repository.js';

/** What is fetched with a client's own credentials is kept apart. */
export function originFor({ identity }: UpstreamRepository): 'cache' | 'private' {
  return identity.kind === 'client' || identity.kind === 'verbatim' ? 'private' : 'cache';
}

/** Remembers whose credentials upstream let in, for when it can't be asked. */
export class Grants {
  constructor(
    private readonly catalog: Catalog,
    private readonly secret: () => Buffer,
  ) {}

  /** Tells identities apart without keeping their passwords. */
  keyOf(remote: UpstreamRepository): string {
    if (originFor(remote) === 'cache') return '';
    return createHmac('sha256', this.secret()).update(JSON.stringify(remote.identity)).digest('hex');
  }

  /** The origins that this client may be served from while upstream can't be asked. */
  async offlineOrigins(remote: UpstreamRepository): Promise<('cache' | 'private')[]> {
    const granted =
      originFor(remote) === 'private' &&
      (await this.catalog.grants.get(remote.repository.name, this.keyOf(remote)));
    return granted ? ['private', 'cache'] : ['cache'];
  }

  /** Awaits upstream's answer, and notes whether it lets a client's own credentials in. */
  async noting<T>(remote: UpstreamRepository, question: Promise<T | undefined>): Promise<T | undefined> {
    if (originFor(remote) === 'cache') return question;
    const grant = { subject: remote.repository.name, name: this.keyOf(remote) };
    try {
      const answer = await question;
      // Upstream's own tokens change every few minutes, so a record of one would only pile up.
      if (answer && remote.identity.kind === 'client') await this.catalog.grants.put(grant);
      return answer;
    } catch (error) {
      if (error instanceof UpstreamRefusal) await this.catalog.grants.deleteRow(grant);
      throw error;
    }
  }
}
