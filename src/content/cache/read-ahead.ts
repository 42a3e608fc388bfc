import { LRUCache } from 'lru-cache';
import type { Digest } from '../../base/oci/digest.js';
import type { Manifest } from '../../base/oci/manifest.js';
import type { Timeouts } from '../../base/timeouts.js';
import type { EarlyRequests } from '../upstream/early-requests.js';
import type { BlobStream, UpstreamRepository } from '../upstream/repository.js';
import type { Grants } from './grants.js';

/** As many as most images have. A registry may limit one address's connections. */
const MOST = { forOnePull: 12, inAll: 48 };
/** The layers that containerd and Docker fetch at a time. */
const RUNTIMES_OWN = 3;

interface Pull {
  /** The image manifests that the client got lately. It may be pulling any of them. */
  manifests: Manifest[];
  /** The blobs that it has asked for, or that were asked for in its name. */
  asked: Set<Digest>;
  reading: number;
  idle?: NodeJS.Timeout;
}

interface Held {
  pull: Pull;
  answer: Promise<BlobStream | undefined>;
  early: EarlyRequests;
  cancelled: AbortController;
}

/**
 * Hides a far registry's round trips. A runtime fetches layers in order and a few at a time, so once it asks for one,
 * those above are requested too. Their bodies are not read until the client comes for them, so they take next to no
 * bandwidth from the layers that it waits for.
 */
export class ReadAhead {
  /** By client and repository. */
  private readonly pulls = new LRUCache<string, Pull>({ max: 200, ttl: 60_000, updateAgeOnGet: true });
  private readonly held = new Map<string, Held>();

  constructor(
    private readonly grants: Grants,
    private readonly timeouts: Timeouts,
    /** Whether a blob is stored, or on its way. */
    private readonly has: (digest: Digest) => Promise<boolean>,
  ) {}

  private pullOf({ client, repository }: UpstreamRepository): Pull | undefined {
    return client.runtime ? this.pulls.get(`${client.runtime} ${repository.name}`) : undefined;
  }

  private keyOf(remote: UpstreamRepository, digest: Digest): string {
    return `${remote.repository.name} ${this.grants.keyOf(remote)} ${digest}`;
  }

  served(remote: UpstreamRepository, manifest: Manifest): void {
    if (!remote.client.runtime || !manifest.config || manifest.bytes.length > 64 * 1024) return;
    const pull = this.pullOf(remote) ?? { manifests: [], asked: new Set(), reading: 0 };
    pull.manifests = [manifest, ...pull.manifests.filter(({ digest }) => digest !== manifest.digest)].slice(
      0,
      4,
    );
    if (pull.reading === 0) pull.asked.clear();
    this.pulls.set(`${remote.client.runtime} ${remote.repository.name}`, pull);
  }

  /** Notes that the client is reading a blob. Gives the function to call at the end. */
  reading(remote: UpstreamRepository, digest: Digest, left: () => AbortSignal): (() => void) | undefined {
    const pull = this.pullOf(remote);
    if (!pull) return undefined;
    clearTimeout(pull.idle);
    pull.asked.add(digest);
    pull.reading++;
    let isOver = false;
    const end = (): void => {
      if (!isOver && --pull.reading === 0)
        pull.idle = setTimeout(
          () => this.cancel(pull),
          signal.aborted ? 0 : this.timeouts.readAheadIdle,
        ).unref();
      isOver = true;
    };
    const signal = left();
    signal.addEventListener('abort', end, { once: true });
    return end;
  }

  /** Upstream's answer for a blob that a client waits for. It may have been requested already. */
  async request(
    remote: UpstreamRepository,
    digest: Digest,
    bodyBuffer?: number,
  ): Promise<BlobStream | undefined> {
    const { early } = remote.upstream;
    const [pull, held] = [this.pullOf(remote), this.take(this.keyOf(remote, digest))];
    // A runtime asks for the config first, which is the time to open connections for the layers.
    const image = pull?.manifests.find(({ config }) => config?.digest === digest);
    const layers = image && (await this.lacking(image.blobs.slice(1).map((layer) => layer.digest)));
    const spareConnections = layers?.slice(0, early.areWanted ? undefined : RUNTIMES_OWN).length;
    const ask = (): Promise<BlobStream | undefined> => remote.blob(digest, { spareConnections, bodyBuffer });
    // A client never gets the failure of a request that it did not send.
    const answer =
      held && !held.cancelled.signal.aborted
        ? early.givingWayTo(held.answer, true).then((stream) => stream ?? ask(), ask)
        : ask();
    if (pull && !image && early.areWanted) void this.requestAbove(remote, digest, pull);
    return answer;
  }

  private take(key: string): Held | undefined {
    const held = this.held.get(key);
    this.held.delete(key);
    held?.early.forget(held.cancelled);
    return held;
  }

  private async lacking(digests: Digest[]): Promise<Digest[]> {
    const next = [...new Set(digests)].slice(0, MOST.forOnePull);
    const had = await Promise.all(next.map(this.has));
    return next.filter((_, index) => !had[index]);
  }

  private async requestAbove(remote: UpstreamRepository, digest: Digest, pull: Pull): Promise<void> {
    // If several of the images have this layer, only what is above it in all of them is sure to be wanted.
    const [first = [], ...others] = pull.manifests
      .map(({ blobs }) => blobs.slice(1).map((layer) => layer.digest))
      .flatMap((layers) => (layers.includes(digest) ? [layers.slice(layers.indexOf(digest) + 1)] : []));
    for (const next of await this.lacking(
      first.filter((layer) => others.every((layers) => layers.includes(layer))),
    )) {
      const [key, { early }] = [this.keyOf(remote, next), remote.upstream];
      if (pull.reading === 0 || !early.areWanted || this.held.size >= MOST.inAll) return;
      if (pull.asked.has(next) || this.held.has(key)) continue;
      const cancelled = early.begin();
      const answer = remote.blob(next, { cancelled, isEarly: true });
      answer.catch(() => undefined);
      pull.asked.add(next);
      this.held.set(key, { pull, answer, early, cancelled });
    }
  }

  private cancel(pull: Pull): void {
    for (const [key, held] of this.held) if (held.pull === pull) this.take(key)?.cancelled.abort();
  }
}
