import { LRUCache } from 'lru-cache';
import { SingleFlight } from '../async/single-flight.js';
import type { Digest } from '../oci/digest.js';
import type { Manifest } from '../oci/manifest.js';
import type { Log } from '../status/log.js';
import type { Library } from '../store/library.js';
import type { Pull } from '../upstream/pull.js';
import { UpstreamUnavailable } from '../upstream/transport.js';
import type { ManifestAnswer } from './answer.js';
import { type CacheRules, originFor, Outage } from './cache-rules.js';

type Located = NonNullable<Awaited<ReturnType<Pull['locate']>>>;

/** Upstream's manifests, cached byte for byte. What upstream lacks comes back as nothing. */
export class ManifestCache {
  private readonly fetches = new SingleFlight<Manifest | undefined>();
  /** Tags that an answer too late for its client showed to have moved. The next client waits for upstream. */
  private readonly moved = new LRUCache<string, true>({ max: 1000, ttl: 60_000 });

  constructor(
    private readonly library: Library,
    private readonly rules: CacheRules,
    private readonly log: Log,
  ) {}

  async byTag(pull: Pull, tag: string): Promise<ManifestAnswer | undefined> {
    const { catalog } = this.library;
    const repository = pull.repository.name;
    const name = `${repository}:${tag}`;
    const locating = this.rules.ask(pull, pull.locate(tag));
    locating.catch(() => undefined);
    const copy = await this.rules.load(this.copyOf(pull, tag));
    const waitFully = !copy || this.moved.delete(name);
    try {
      const located = waitFully ? await locating : await this.rules.orOutage(pull, locating);
      if (located instanceof Outage) {
        void locating.then(
          (late) => late?.digest === copy?.digest || this.moved.set(name, true),
          () => undefined,
        );
        return this.offline(name, copy!, located.cause);
      }
      if (!located) {
        await this.rules.save(() => catalog.tags[originFor(pull)].delete(repository, tag));
        return undefined;
      }
      const answer = await this.obtain(pull, located);
      if (answer)
        await this.rules.save(() =>
          catalog.setTag(originFor(pull), { repository, tag, digest: located.digest }),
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
  async copyOf(pull: Pull, tag: string): Promise<Manifest | undefined> {
    const origins = await this.rules.offlineOrigins(pull);
    const rows = await Promise.all(
      origins.map((origin) => this.library.catalog.tags[origin].get(pull.repository.name, tag)),
    );
    const [latest] = rows.filter((row) => row !== undefined).sort((a, b) => b.time - a.time);
    return latest && this.linked(pull, latest.digest, origins);
  }

  private async linked(
    pull: Pull,
    digest: Digest,
    origins: ('cache' | 'private')[],
  ): Promise<Manifest | undefined> {
    for (const origin of origins) {
      const row = await this.library.catalog.manifests[origin].get(pull.repository.name, digest);
      if (row) return this.library.storedManifest(digest, row.mediaType);
    }
    return undefined;
  }

  /** For a digest that is not cached for everyone under this repository. */
  async byDigest(pull: Pull, digest: Digest): Promise<ManifestAnswer | undefined> {
    if (!(await this.rules.load(this.library.has(digest)))) return this.obtain(pull, { digest }, false);
    // We hold the bytes, but it is for upstream to say whether this client gets them under this name.
    const copy = await this.rules.load(
      this.rules.offlineOrigins(pull).then((origins) => this.linked(pull, digest, origins)),
    );
    const locating = this.rules.ask(pull, pull.locate(digest));
    const located = await (copy ? this.rules.orOutage(pull, locating) : locating);
    if (located instanceof Outage) return { manifest: copy!, source: 'offline' };
    return located && this.obtain(pull, located);
  }

  private async obtain(
    pull: Pull,
    { digest, mediaType, manifest: sent }: Located,
    allowed = true,
  ): Promise<ManifestAnswer | undefined> {
    const { library, rules } = this;
    const repository = pull.repository.name;
    const known = await rules.load(library.catalog.manifests[originFor(pull)].get(repository, digest));
    const reading =
      allowed && !sent ? library.storedManifest(digest, known?.mediaType ?? mediaType) : undefined;
    const stored = await reading?.catch(() => undefined);
    const fetch = async (): Promise<Manifest | undefined> => {
      const fetched = sent ?? (await rules.ask(pull, pull.manifest(digest)));
      if (fetched) await rules.save(() => library.addBytes(fetched.bytes, digest));
      return fetched;
    };
    const manifest =
      stored ?? (await this.fetches.run(`${repository} ${digest} ${rules.keyOf(pull)}`, fetch));
    if (!manifest) return undefined;
    await rules.save(() =>
      library.catalog.manifests[originFor(pull)].put({ repository, digest, mediaType: manifest.mediaType }),
    );
    return { manifest, source: stored ? 'cache' : 'upstream' };
  }
}
