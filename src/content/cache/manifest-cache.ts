import { LRUCache } from 'lru-cache';
import { LATE, within } from '../../base/async/deadline.js';
import { SingleFlight } from '../../base/async/single-flight.js';
import type { Digest } from '../../base/oci/digest.js';
import { isManifestType, type Manifest } from '../../base/oci/manifest.js';
import { platformsIn } from '../../base/oci/platform.js';
import type { Timeouts } from '../../base/timeouts.js';
import type { ManifestAnswer, PassThrough } from '../store/answers.js';
import type { ImageStore } from '../store/image-store.js';
import { UpstreamUnavailable } from '../upstream/http/errors.js';
import type { Located, UpstreamRepository } from '../upstream/repository.js';
import { type Verdict, verdictFrom } from '../upstream/verdict.js';
import { type Grants, partitionFor } from './grants.js';

/** Caches upstream's manifests, byte for byte. Where upstream answers 404, its methods give undefined. */
export class ManifestCache {
  private readonly fetches = new SingleFlight<Manifest | undefined>();
  private readonly firstFetches = new Map<string, Promise<Located | undefined>>();
  /**
   * Tags for which upstream's answer came too late for its client, and showed that the cached copy is outdated. The
   * next client waits for upstream.
   */
  private readonly moved = new LRUCache<string, true>({ max: 1000, ttl: 60_000 });
  /** What `verdict` learnt during a request, so that `fetchTag` need not fetch the same manifest again. */
  private readonly located = new WeakMap<UpstreamRepository, Located>();

  constructor(
    private readonly store: ImageStore,
    private readonly grants: Grants,
    private readonly timeouts: Timeouts,
  ) {}

  /**
   * Asks upstream about a tag. If the client could be served something else (`hasStandIn`), upstream gets only a
   * short time to answer.
   */
  async verdict(
    remote: UpstreamRepository,
    tag: string,
    hasStandIn: boolean,
    cached?: Digest,
  ): Promise<Verdict> {
    const name = `${remote.repository.name}:${tag}`;
    const patient = !hasStandIn || this.moved.delete(name);
    const locating = this.grants.noting(
      remote,
      !hasStandIn && remote.client.method === 'GET'
        ? this.fetchUncached(remote, tag)
        : remote.locate(tag, patient),
    );
    try {
      const located = await (patient ? locating : remote.upstream.inTime(locating));
      if (!located) return { state: 'absent' };
      this.located.set(remote, located);
      const isCached = !located.manifest && (await this.store.has(located.digest));
      return { state: 'found', digest: located.digest, isCached };
    } catch (error) {
      locating.then(
        (late) => late?.digest === cached || this.moved.set(name, true),
        () => undefined,
      );
      return verdictFrom(error, remote);
    }
  }

  /**
   * With no copy to revalidate, a HEAD before the client's GET would be one request too many. Clients that come
   * meanwhile send only a HEAD, and share the manifest if it is the same.
   */
  private async fetchUncached(remote: UpstreamRepository, tag: string): Promise<Located | undefined> {
    const name = `${remote.repository.name}:${tag}`;
    const running = this.firstFetches.get(name);
    if (running) {
      const located = await remote.locate(tag);
      const theirs = located && (await within(this.timeouts.revalidate, running).catch(() => undefined));
      return theirs !== LATE && theirs?.digest === located?.digest ? theirs : located;
    }
    const fetching = remote.locateByGet(tag);
    const forget = (): boolean => this.firstFetches.delete(name);
    // It takes a moment more until the tag is recorded, and later clients find a cached copy. Large manifests would
    // take too much memory for that moment.
    const isSmall = (located?: Located): boolean => (located?.manifest?.bytes.length ?? Infinity) < 64 * 1024;
    fetching.then(
      (located) => (isSmall(located) ? setTimeout(forget, this.timeouts.revalidate).unref() : forget()),
      forget,
    );
    this.firstFetches.set(name, fetching);
    return fetching;
  }

  /**
   * Whether upstream can serve a digest that has more platforms than the daemon holds of it. The daemon's image could
   * be served too, so upstream gets only a short time to answer.
   */
  async verdictOnPlatforms(remote: UpstreamRepository, digest: Digest, held: number): Promise<Verdict> {
    try {
      const stored = await this.store.linkedManifest(remote.repository, digest, ['cache']);
      const manifest = stored ?? (await remote.upstream.inTime(this.byDigest(remote, digest)))?.manifest;
      if (!manifest) return { state: 'absent' };
      const hasMorePlatforms = platformsIn(manifest).length > held;
      // A stored index is of no use while its images can't be had.
      const needsUpstream = stored && hasMorePlatforms && (await this.store.runnableIn(stored)).length === 0;
      if (needsUpstream && !(await remote.upstream.inTime(remote.locate(digest, false))))
        return { state: 'absent' };
      return { state: 'found', digest, isCached: Boolean(stored), hasMorePlatforms };
    } catch (error) {
      return verdictFrom(error, remote);
    }
  }

  /** As `verdict`, but upstream is not asked about a digest that is in the shared cache. */
  async verdictOnDigest(remote: UpstreamRepository, digest: Digest): Promise<Verdict> {
    const isCached = Boolean(await this.store.linkedManifest(remote.repository, digest, ['cache']));
    return isCached ? { state: 'found', digest, isCached } : this.verdict(remote, digest, false);
  }

  /** Gets the manifest that `verdict` found for a tag, from the store or from upstream, and records the tag. */
  async fetchTag(
    remote: UpstreamRepository,
    tag: string,
    digest: Digest,
  ): Promise<ManifestAnswer | undefined> {
    const located = this.located.get(remote);
    const answer = await this.obtain(remote, located?.digest === digest ? located : { digest });
    if (answer?.manifest.opaque) await this.forgetTag(remote, tag);
    else if (answer) await this.recordTag(remote, tag, digest);
    return answer;
  }

  /**
   * Answers a HEAD of a tag from upstream's HEAD, if the manifest is not stored, and records the tag. The client may
   * never ask for the manifest, and Docker Hub counts each GET.
   */
  async headOfTag(remote: UpstreamRepository, tag: string): Promise<PassThrough | undefined> {
    const { digest, mediaType, size, manifest } = this.located.get(remote) ?? {};
    if (!digest || !size || manifest || !isManifestType(mediaType) || (await this.store.has(digest)))
      return undefined;
    await this.recordTag(remote, tag, digest);
    return { head: { digest, mediaType, size }, source: 'upstream' };
  }

  private recordTag(remote: UpstreamRepository, tag: string, digest: Digest): Promise<void> {
    return this.store.catalog.tagRecords.cached(partitionFor(remote), remote.repository.name, tag, digest);
  }

  async forgetTag(remote: UpstreamRepository, tag: string): Promise<void> {
    await this.store.catalog.tagRecords.deleted(partitionFor(remote), remote.repository.name, tag);
  }

  /** The latest copy of a tag that this client may have while upstream is down. */
  async copyOf(remote: UpstreamRepository, tag: string): Promise<Manifest | undefined> {
    const partitions = await this.grants.offlinePartitions(remote);
    const rows = await Promise.all(
      partitions.map((partition) => this.store.catalog.tags[partition].get(remote.repository.name, tag)),
    );
    const [latest] = rows.filter((row) => row !== undefined).sort((a, b) => b.time - a.time);
    return latest && this.store.linkedManifest(remote.repository, latest.digest, partitions);
  }

  /** Gets a manifest that this client may not simply read from the store. */
  async byDigest(remote: UpstreamRepository, digest: Digest): Promise<ManifestAnswer | undefined> {
    const { store, grants } = this;
    if (!(await store.has(digest))) return this.obtain(remote, { digest }, false);
    // We have the manifest, but upstream decides whether this client may read it in this repository.
    const copy = await store.linkedManifest(
      remote.repository,
      digest,
      await grants.offlinePartitions(remote),
    );
    const locating = grants.noting(remote, remote.locate(digest, !copy));
    try {
      const located = await (copy ? remote.upstream.inTime(locating) : locating);
      return located && (await this.obtain(remote, located));
    } catch (error) {
      if (copy && error instanceof UpstreamUnavailable) return { manifest: copy, source: 'offline' };
      throw error;
    }
  }

  private async obtain(
    remote: UpstreamRepository,
    { digest, mediaType, manifest: sent }: Located,
    allowed = true,
  ): Promise<ManifestAnswer | undefined> {
    const { store, grants } = this;
    const repository = remote.repository.name;
    const links = store.catalog.manifests[partitionFor(remote)];
    const known = await links.get(repository, digest);
    const reading =
      allowed && !sent ? store.storedManifest(digest, known?.mediaType ?? mediaType) : undefined;
    const stored = await reading?.catch(() => undefined);
    const fetch = async (): Promise<Manifest | undefined> => {
      const fetched = sent ?? (await grants.noting(remote, remote.manifest(digest)));
      if (fetched && !fetched.opaque) await store.addBytes(fetched.bytes, digest);
      return fetched;
    };
    const manifest =
      stored ?? (await this.fetches.run(`${repository} ${digest} ${grants.keyOf(remote)}`, fetch));
    if (!manifest) return undefined;
    if (!manifest.opaque) await links.put({ repository, digest, mediaType: manifest.mediaType });
    return { manifest, source: stored ? 'cache' : 'upstream' };
  }
}
