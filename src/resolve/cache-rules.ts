import { createHmac } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { LATE, within } from '../async/deadline.js';
import { messageOf } from '../async/failure.js';
import { limits } from '../config/limits.js';
import type { Log } from '../status/log.js';
import type { Catalog } from '../store/catalog.js';
import { UpstreamUnavailable } from '../upstream/transport.js';
import { UpstreamRefusal, type UpstreamRepository } from '../upstream/upstream-repository.js';

export class Outage {
  constructor(readonly cause: string) {}
}

/** What is fetched with a client's own credentials is kept apart. */
export function originFor({ identity }: UpstreamRepository): 'cache' | 'private' {
  return identity.kind === 'client' || identity.kind === 'verbatim' ? 'private' : 'cache';
}

/** The rules that cached manifests and blobs have in common. */
export class CacheRules {
  private readonly warned = new LRUCache<string, true>({ max: 16, ttl: 60_000 });

  constructor(
    private readonly catalog: Catalog,
    private readonly secret: () => Buffer,
    private readonly log: Log,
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

  /** Asks upstream, and notes whether it lets a client's own credentials in. */
  async ask<T>(remote: UpstreamRepository, question: Promise<T | undefined>): Promise<T | undefined> {
    if (originFor(remote) === 'cache') return question;
    const grant = { subject: remote.repository.name, name: this.keyOf(remote) };
    try {
      const answer = await question;
      // Upstream's own tokens change every few minutes, so a record of one would only pile up.
      if (answer && remote.identity.kind === 'client') await this.save(() => this.catalog.grants.put(grant));
      return answer;
    } catch (error) {
      if (error instanceof UpstreamRefusal) await this.save(() => this.catalog.grants.deleteRow(grant));
      throw error;
    }
  }

  /** For a client that could be given a stored copy: waits briefly, and hardly at all once upstream has failed. */
  async orOutage<T>({ upstream }: UpstreamRepository, question: Promise<T>): Promise<T | Outage> {
    try {
      const answer = await within(
        upstream.troubled ? limits.revalidateTroubled : limits.revalidate,
        question,
      );
      if (answer !== LATE) return answer;
      upstream.troubled = true;
      return new Outage(`${upstream.registry.name} does not answer in time`);
    } catch (error) {
      if (error instanceof UpstreamUnavailable) return new Outage(error.message);
      throw error;
    }
  }

  /** A cache that can't be written never fails a pull. */
  async save(write: () => Promise<unknown>): Promise<void> {
    await write().catch((error: unknown) => this.cannotUseStore(error));
  }

  /** Nor does one that can't be read. */
  load<T>(read: Promise<T>): Promise<T | undefined> {
    return read.catch((error: unknown) => this.cannotUseStore(error));
  }

  cannotUseStore(error: unknown): undefined {
    const cause = messageOf(error);
    const kind = cause.slice(0, 20);
    if (!this.warned.has(kind))
      this.log.warn(`cannot use the cache, so pulls go straight to upstream: ${cause}`);
    this.warned.set(kind, true, { noUpdateTTL: true });
    return undefined;
  }
}
