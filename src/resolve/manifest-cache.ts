import { LRUCache } from 'lru-cache';
import { SingleFlight } from '../async/single-flight.js';
import type { Digest } from '../oci/digest.js';
import type { Manifest } from '../oci/manifest.js';
import type { Log } from '../status/log.js';
import type { ImageStore } from '../store/image-store.js';
import { UpstreamUnavailable } from '../upstream/transport.js';
import type { UpstreamRepository } from '../upstream/upstream-repository.js';
import type { ManifestAnswer } from './answer.js';
import { type CacheRules, originFor, Outage } from './cache-rules.js';

type Located = NonNullable<Awaited<ReturnType<UpstreamRepository['locate']>>>;

/** Upstream's manifests, cached byte for byte. What upstream lacks comes back as nothing. */
export class ManifestCache {
  private readonly fetches = new SingleFlight<Manifest | undefined>();
  /** Tags that an answer too late for its client showed to have moved. The next client waits for upstream. */
  private readonly moved = new LRUCache<string, true>({ max: 1000, ttl: 60_000 });

  constructor(
    private readonly store: ImageStore,
    private readonly rules: CacheRules,
    private readonly log: Log,
  ) {}

  async byTag(remote: UpstreamRepository, tag: string): Promise<ManifestAnswer | undefined> {
    const { catalog } = this.store;
    const repository = remote.repository.name;
    const name = `${repository}:${tag}`;
    const locating = this.rules.ask(remote, remote.locate(tag));
    locating.catch(() => undefined);
    const copy = await this.rules.load(this.copyOf(remote, tag));
    const waitFully = !copy || this.moved.delete(name);
    try {
      const located = waitFully ? await locating : await this.rules.orOutage(remote, locating);
      if (located instanceof Outage) {
        void locating.then(
          (late) => late?.digest === copy?.digest || this.moved.set(name, true),
          () => undefined,
        );
        return this.offline(name, copy!, located.cause);
      }
      if (!located) {
        await this.rules.save(() => catalog.tags[originFor(remote)].delete(repository, tag));
        return undefined;
      }
      const answer = await this.obtain(remote, located);
      if (answer)
        await this.rules.save(() =>
          catalog.setTag(originFor(remote), { repository, tag, digest: located.digest }),
        );
      return answer;
    } catch (error) {
      // Docker Hub answers the HEAD and then refuses the GET with 429.
      if (copy && error instanceof UpstreamUnavailable) return this.offline(name, copy, error.message);
      throw error;
    }
  }

  private offline(name: string, manifest: Manifest, cause: string): ManifestAnswer {
    this.log.warn(`serving the offline copy of ${name}: ${cause}`);
    return { manifest, source: 'offline' };
  }

  /** The latest copy of a tag that this client may have while upstream is down. */
  async copyOf(remote: UpstreamRepository, tag: string): Promise<Manifest | undefined> {
    const origins = await this.rules.offlineOrigins(remote);
    const rows = await Promise.all(
      origins.map((origin) => this.store.catalog.tags[origin].get(remote.repository.name, tag)),
    );
    const [latest] = rows.filter((row) => row !== undefined).sort((a, b) => b.time - a.time);
    return latest && this.linked(remote, latest.digest, origins);
  }

  private async linked(
    remote: UpstreamRepository,
    digest: Digest,
    origins: ('cache' | 'private')[],
  ): Promise<Manifest | undefined> {
    for (const origin of origins) {
      const row = await this.store.catalog.manifests[origin].get(remote.repository.name, digest);
      if (row) return this.store.storedManifest(digest, row.mediaType);
    }
    return undefined;
  }

  /** For a digest that is not cached for everyone under this repository. */
  async byDigest(remote: UpstreamRepository, digest: Digest): Promise<ManifestAnswer | undefined> {
    if (!(await this.rules.load(this.store.has(digest)))) return this.obtain(remote, { digest }, false);
    // We hold the bytes, but it is for upstream to say whether this client gets them under this name.
    const copy = await this.rules.load(
      this.rules.offlineOrigins(remote).then((origins) => this.linked(remote, digest, origins)),
    );
    const locating = this.rules.ask(remote, remote.locate(digest));
    const located = await (copy ? this.rules.orOutage(remote, locating) : locating);
    if (located instanceof Outage) return { manifest: copy!, source: 'offline' };
    return located && this.obtain(remote, located);
  }

  private async obtain(
    remote: UpstreamRepository,
    { digest, mediaType, manifest: sent }: Located,
    allowed = true,
  ): Promise<ManifestAnswer | undefined> {
    const { store, rules } = this;
    const repository = remote.repository.name;
    const known = await rules.load(store.catalog.manifests[originFor(remote)].get(repository, digest));
    const reading =
      allowed && !sent ? store.storedManifest(digest, known?.mediaType ?? mediaType) : undefined;
    const stored = await reading?.catch(() => undefined);
    const fetch = async (): Promise<Manifest | undefined> => {
      const fetched = sent ?? (await rules.ask(remote, remote.manifest(digest)));
      if (fetched) await rules.save(() => store.addBytes(fetched.bytes, digest));
      return fetched;
    };
    const manifest =
      stored ?? (await this.fetches.run(`${repository} ${digest} ${rules.keyOf(remote)}`, fetch));
    if (!manifest) return undefined;
    await rules.save(() =>
      store.catalog.manifests[originFor(remote)].put({ repository, digest, mediaType: manifest.mediaType }),
    );
    return { manifest, source: stored ? 'cache' : 'upstream' };
  }
}
