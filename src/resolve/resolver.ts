import { type Digest, isDigest } from '../oci/digest.js';
import { badGateway, blobUnknown, manifestUnknown, RegistryError } from '../oci/errors.js';
import type { Source } from '../status/activity.js';
import type { Log } from '../status/log.js';
import type { TagRow } from '../store/catalog.js';
import type { Library } from '../store/library.js';
import type { BlobAnswer, ManifestAnswer, Question } from './answer.js';
import type { BlobCache } from './blob-cache.js';
import type { CacheRules } from './cache-rules.js';
import type { LocalBuilds } from './local-builds.js';
import type { ManifestCache } from './manifest-cache.js';

type OpenOrigin = 'local' | 'pushed' | 'cache';

interface Parts {
  library: Library;
  local: LocalBuilds;
  manifests: ManifestCache;
  blobs: BlobCache;
  rules: CacheRules;
  log: Log;
}

/** What every client may read without upstream's say. */
const openOrigins = ({ pull }: Question): OpenOrigin[] => (pull ? ['cache', 'local'] : ['pushed', 'local']);

export function daemonSilent(name: string, cause: string): RegistryError {
  return new RegistryError(
    504,
    'UNAVAILABLE',
    `the Docker daemon does not answer (${cause}) and may have a newer ${name}`,
  );
}

/** Decides who answers for a tag or a digest. */
export class Resolver {
  constructor(private readonly parts: Parts) {}

  async manifest(question: Question, reference: string): Promise<ManifestAnswer> {
    const answer = await (isDigest(reference)
      ? this.byDigest(question, reference)
      : this.byTag(question, reference));
    await this.parts.rules.load(this.parts.library.touch(answer.manifest));
    return answer;
  }

  private async byTag(question: Question, tag: string): Promise<ManifestAnswer> {
    const { local, log } = this.parts;
    const name = `${question.repository.name}:${tag}`;
    const daemon = await local.ask(question, tag);
    switch (daemon.state) {
      case 'has':
        return local.supply(question.repository, tag, daemon.image);
      case 'lacks':
        return this.withoutDaemon(question, tag, !question.fromDaemon);
      case 'down': {
        const last = await this.parts.library.catalog.tags.local.get(question.repository.name, tag);
        if (!last) return this.withoutDaemon(question, tag, false);
        const answer = await this.wholeBuild(question, last);
        if (!answer)
          throw badGateway(`the Docker daemon is not running, and the store lacks the last build of ${name}`);
        log.warn(
          `the Docker daemon is not running (${daemon.cause}); serving the last local build of ${name}`,
        );
        return answer;
      }
      case 'silent':
        if (await local.everBuilt(question.repository)) throw daemonSilent(name, daemon.cause);
        log.warn(`the Docker daemon does not answer (${daemon.cause}); going on without it for ${name}`);
        return this.withoutDaemon(question, tag, false);
    }
  }

  /** Upstream's image; else the last copy that came from here; else upstream's verdict. */
  private async withoutDaemon(
    question: Question,
    tag: string,
    daemonLacksIt: boolean,
  ): Promise<ManifestAnswer> {
    const { local, manifests, rules } = this.parts;
    const { repository, pull } = question;
    let verdict: unknown;
    const fromUpstream = await (pull && manifests.byTag(pull, tag))?.catch(
      (error: unknown) => void (verdict = error),
    );
    if (fromUpstream) {
      if (daemonLacksIt) await rules.save(() => local.forget(repository, tag));
      return fromUpstream;
    }
    const stored = await rules.load(this.lastStored(question, tag));
    if (stored) return stored;
    throw (verdict as Error | undefined) ?? manifestUnknown(`${repository.name}:${tag}`);
  }

  /** The later of a tag's last local build and its last push by hand. */
  async lastStored(question: Question, tag: string): Promise<ManifestAnswer | undefined> {
    const { tags } = this.parts.library.catalog;
    const { registry, repository, pull } = question;
    const built = registry.isLocal(repository) ? await tags.local.get(repository.name, tag) : undefined;
    const pushed = pull ? undefined : await tags.pushed.get(repository.name, tag);
    if (pushed && (!built || pushed.time >= built.time))
      return this.linkedManifest(question, pushed.digest, ['pushed']);
    return built && this.wholeBuild(question, built);
  }

  private async wholeBuild(
    question: Question,
    { digest, imageId }: TagRow,
  ): Promise<ManifestAnswer | undefined> {
    const { library } = this.parts;
    const delivery = (imageId ? await library.catalog.deliveries.all(imageId) : []).find(
      (row) => row.digest === digest,
    );
    return delivery && (await library.hasAll(delivery.blobs))
      ? this.linkedManifest(question, digest, ['local'])
      : undefined;
  }

  private async linkedManifest(
    question: Question,
    digest: Digest,
    origins: OpenOrigin[],
  ): Promise<ManifestAnswer | undefined> {
    const { library } = this.parts;
    for (const source of origins) {
      const row = await library.catalog.manifests[source].get(question.repository.name, digest);
      const manifest = row && (await library.storedManifest(digest, row.mediaType));
      if (manifest) return { manifest, source };
    }
    return undefined;
  }

  storedManifest(question: Question, digest: Digest): Promise<ManifestAnswer | undefined> {
    return this.linkedManifest(question, digest, openOrigins(question));
  }

  private async byDigest(question: Question, digest: Digest): Promise<ManifestAnswer> {
    const { library, local, manifests, rules } = this.parts;
    const stored = (): Promise<ManifestAnswer | undefined> => this.storedManifest(question, digest);
    const fromDaemon = async (): Promise<ManifestAnswer | undefined> => {
      if (await library.catalog.manifests.local.get(question.repository.name, digest))
        await local.restore(question, digest);
      return (await stored()) ?? local.reproduce(question, digest);
    };
    const answer =
      (await (question.pull ? rules.load(stored()) : stored())) ??
      (await firstOf(fromDaemon, async () => question.pull && manifests.byDigest(question.pull, digest)));
    if (!answer) throw manifestUnknown(`${question.repository.name}@${digest}`);
    return answer;
  }

  private async linkedBlob(question: Question, digest: Digest): Promise<OpenOrigin | undefined> {
    const { library, rules } = this.parts;
    for (const origin of openOrigins(question)) {
      const reading = library.catalog.blobs[origin].get(question.repository.name, digest);
      if (await (question.pull ? rules.load(reading) : reading)) return origin;
    }
    return undefined;
  }

  /** A blob is served only under a repository that it is linked to. */
  async blob(question: Question, digest: Digest): Promise<BlobAnswer> {
    const { library, local, blobs, rules } = this.parts;
    const source = await this.linkedBlob(question, digest);
    const fromStore = async (): Promise<BlobAnswer | undefined> => {
      if (source === 'local' && !(await library.has(digest))) await local.restore(question, digest);
      const content =
        source && (await (source === 'cache' ? rules.load(library.open(digest)) : library.open(digest)));
      return content && { content, source };
    };
    const fromUpstream = async (): Promise<BlobAnswer | undefined> =>
      question.pull && !(await this.isManifest(question, digest))
        ? blobs.open(question.pull, digest)
        : undefined;
    const answer = await firstOf(fromStore, fromUpstream);
    if (!answer) throw blobUnknown(digest);
    return answer;
  }

  async blobHead(question: Question, digest: Digest): Promise<{ size?: number; source: Source }> {
    const { library, local, blobs, rules } = this.parts;
    const source = await this.linkedBlob(question, digest);
    if (source === 'local' && !(await library.has(digest))) await local.restore(question, digest);
    const size = source && (await rules.load(library.store.sizeOf(digest)));
    if (source && size !== undefined) return { size, source };
    const found =
      question.pull &&
      !(await this.isManifest(question, digest)) &&
      (await blobs.head(question.pull, digest));
    if (!found) throw blobUnknown(digest);
    return found;
  }

  /** containerd falls back to `/blobs/` for a manifest, and would take it for a layer. */
  private async isManifest({ repository }: Question, digest: Digest): Promise<boolean> {
    const { library, rules } = this.parts;
    const tables = [
      library.catalog.manifests.cache,
      library.catalog.manifests.private,
      library.catalog.manifests.local,
    ];
    const rows = await rules.load(Promise.all(tables.map((table) => table.get(repository.name, digest))));
    return rows?.some(Boolean) ?? false;
  }
}

/** A digest can't be stale, so if the first source fails, the second may answer. If it can't, that failure stands. */
async function firstOf<T>(
  first: () => Promise<T | undefined>,
  second: () => Promise<T | undefined>,
): Promise<T | undefined> {
  let answer: T | undefined;
  try {
    answer = await first();
  } catch (failure) {
    answer = await second();
    if (!answer) throw failure;
  }
  return answer ?? second();
}
