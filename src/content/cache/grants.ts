import { createHmac } from 'node:crypto';
import type { Catalog } from '../store/catalog.js';
import { UpstreamRefusal } from '../upstream/http/errors.js';
import type { UpstreamRepository } from '../upstream/repository.js';

/** Content that is fetched with a client's own credentials is `private`, and is kept apart from the shared `cache`. */
export function partitionFor({ identity }: UpstreamRepository): 'cache' | 'private' {
  return identity.kind === 'client' || identity.kind === 'verbatim' ? 'private' : 'cache';
}

/**
 * Remembers which clients' credentials upstream has accepted for a repository. While upstream is down, only those
 * get its private content.
 */
export class Grants {
  constructor(
    private readonly catalog: Catalog,
    private readonly secret: () => Buffer,
  ) {}

  /**
   * A keyed hash of a client's credentials, which tells clients apart without storing their passwords. Empty for the
   * proxy's own login.
   */
  keyOf(remote: UpstreamRepository): string {
    if (partitionFor(remote) === 'cache') return '';
    return createHmac('sha256', this.secret()).update(JSON.stringify(remote.identity)).digest('hex');
  }

  /** The partitions that this client may be served from while upstream can't be asked. */
  async offlinePartitions(remote: UpstreamRepository): Promise<('cache' | 'private')[]> {
    const granted =
      partitionFor(remote) === 'private' &&
      (await this.catalog.grants.get(remote.repository.name, this.keyOf(remote)));
    return granted ? ['private', 'cache'] : ['cache'];
  }

  /** Awaits upstream's answer, and notes whether it lets a client's own credentials in. */
  async noting<T>(remote: UpstreamRepository, question: Promise<T | undefined>): Promise<T | undefined> {
    if (partitionFor(remote) === 'cache') return question;
    const grant = { subject: remote.repository.name, name: this.keyOf(remote) };
    try {
      const answer = await question;
      // A client that sends upstream's own tokens gets no grant. Tokens change every few minutes, so their records
      // would only pile up.
      if (answer && remote.identity.kind === 'client') await this.catalog.grants.put(grant);
      return answer;
    } catch (error) {
      if (error instanceof UpstreamRefusal) await this.catalog.grants.deleteRow(grant);
      throw error;
    }
  }
}
