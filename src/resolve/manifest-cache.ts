import { LRUCache } from 'lru-cache';
import { SingleFlight } from '../async/single-flight.js';
import type { Digest } from '../oci/digest.js';
import type { Manifest } from '../oci/manifest.js';
import type { ImageStore } from '../store/image-store.js';
import { UpstreamUnavailable } from '../upstream/errors.js';
import type { Located, UpstreamRepository } from '../upstream/upstream-repository.js';
import type { ManifestAnswer } from './answer.js';
import type { Verdict } from './facts.js';
import { type Grants, originFor } from './grants.js';
import { briefly, verdictFrom } from './verdict.js';

/** Upstream's manifests, cached byte for byte. What upstream lacks comes back as nothing. */
export class ManifestCache {
  private readonly fetches = new SingleFlight<Manifest | undefined>();
  /** Tags that an answer too late for its client showed to have moved. The next client waits for upstream. */
  private readonly moved = new LRUCache<string, true>({ max: 1000, ttl: 60_000 });
  /** What came with a request's verdict, so that it is not fetched twice. */
  private readonly located = new WeakMap<UpstreamRepository, Located>();

  constructor(
    private readonly store: ImageStore,
    private readonly grants: Grants,
  ) {}

  /** Upstream's word on a tag. With a stand-in at hand, it is not waited for long. */
  async verdict(
    remote: UpstreamRepository,
    tag: string,
    hasStandIn: boolean,
    cached?: Digest,
  ): Promise<Verdict> {
    const name = `${remote.repository.name}:${tag}`;
    const patient = !hasStandIn || this.moved.delete(name);
    const locating = this.grants.noting(remote, remote.locate(tag, patient));
    try {
      const located = await (patient ? locating : briefly(remote, locating));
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

  /** A digest that is cached for everyone needs no word from upstream. */
  async verdictOnDigest(remote: UpstreamRepository, digest: Digest): Promise<Verdict> {
    const isCached = Boolean(await this.store.linkedManifest(remote.repository, digest, ['cache']));
    return isCached ? { state: 'found', digest, isCached } : this.verdict(remote, digest, false);
  }

  /** Fetches what a verdict found. */
  async fetchTag(
    remote: UpstreamRepository,
    tag: string,
    digest: Digest,
  ): Promise<ManifestAnswer | undefined> {
    const located = this.located.get(remote);
    const answer = await this.obtain(remote, located?.digest === digest ? located : { digest });
    if (answer?.manifest.opaque) await this.forgetTag(remote, tag);
    else if (answer)
      await this.store.catalog.setTag(originFor(remote), { repository: remote.repository.name, tag, digest });
    return answer;
  }

  async forgetTag(remote: UpstreamRepository, tag: string): Promise<void> {
    await this.store.catalog.tags[originFor(remote)].delete(remote.repository.name, tag);
  }

  /** The latest copy of a tag that this client may have while upstream is down. */
  async copyOf(remote: UpstreamRepository, tag: string): Promise<Manifest | undefined> {
    const origins = await this.grants.offlineOrigins(remote);
    const rows = await Promise.all(
      origins.map((origin) => this.store.catalog.tags[origin].get(remote.repository.name, tag)),
    );
    const [latest] = rows.filter((row) => row !== undefined).sort((a, b) => b.time - a.time);
    return latest && this.store.linkedManifest(remote.repository, latest.digest, origins);
  }

  /** For a digest that is not cached for everyone under this repository. */
  async byDigest(remote: UpstreamRepository, digest: Digest): Promise<ManifestAnswer | undefined> {
    const { store, grants } = this;
    if (!(await store.has(digest))) return this.obtain(remote, { digest }, false);
    // We hold the bytes, but it is for upstream to say whether this client gets them under this name.
    const copy = await store.linkedManifest(remote.repository, digest, await grants.offlineOrigins(remote));
    const locating = grants.noting(remote, remote.locate(digest, !copy));
    try {
      const located = await (copy ? briefly(remote, locating) : locating);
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
    const links = store.catalog.manifests[originFor(remote)];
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
