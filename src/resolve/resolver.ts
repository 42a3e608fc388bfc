import { type Digest, isDigest } from '../oci/digest.js';
import { badGateway, blobUnknown, manifestUnknown, RegistryError } from '../oci/errors.js';
import type { Source } from '../status/format.js';
import type { Log } from '../status/log.js';
import type { TagRow } from '../store/catalog.js';
import type { ImageStore } from '../store/image-store.js';
import type { BlobAnswer, ManifestAnswer, RepositoryView } from './answer.js';
import type { BlobCache } from './blob-cache.js';
import type { CacheRules } from './cache-rules.js';
import type { LocalBuilds } from './local-builds.js';
import type { ManifestCache } from './manifest-cache.js';

type OpenOrigin = 'local' | 'pushed' | 'cache';

interface Parts {
  store: ImageStore;
  local: LocalBuilds;
  manifests: ManifestCache;
  blobs: BlobCache;
  rules: CacheRules;
  log: Log;
}

/** What every client may read without upstream's say. */
const openOrigins = ({ remote }: RepositoryView): OpenOrigin[] =>
  remote ? ['cache', 'local'] : ['pushed', 'local'];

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

  async manifest(view: RepositoryView, reference: string): Promise<ManifestAnswer> {
    const answer = await (isDigest(reference) ? this.byDigest(view, reference) : this.byTag(view, reference));
    await this.parts.rules.load(this.parts.store.touch(answer.manifest));
    return answer;
  }

  private async byTag(view: RepositoryView, tag: string): Promise<ManifestAnswer> {
    const { local, log } = this.parts;
    const name = `${view.repository.name}:${tag}`;
    const daemon = await local.ask(view, tag);
    switch (daemon.state) {
      case 'has':
        return local.supply(view.repository, tag, daemon.image);
      case 'lacks':
        return this.withoutDaemon(view, tag, !view.fromDaemon);
      case 'down': {
        const last = await this.parts.store.catalog.tags.local.get(view.repository.name, tag);
        if (!last) return this.withoutDaemon(view, tag, false);
        const answer = await this.wholeBuild(view, last);
        if (!answer)
          throw badGateway(`the Docker daemon is not running, and the store lacks the last build of ${name}`);
        log.warn(
          `the Docker daemon is not running (${daemon.cause}); serving the last local build of ${name}`,
        );
        return answer;
      }
      case 'silent':
        if (await local.everBuilt(view.repository)) throw daemonSilent(name, daemon.cause);
        log.warn(`the Docker daemon does not answer (${daemon.cause}); going on without it for ${name}`);
        return this.withoutDaemon(view, tag, false);
    }
  }

  /** Upstream's image; else the last copy that came from here; else upstream's verdict. */
  private async withoutDaemon(
    view: RepositoryView,
    tag: string,
    daemonLacksIt: boolean,
  ): Promise<ManifestAnswer> {
    const { local, manifests, rules } = this.parts;
    const { repository, remote } = view;
    let verdict: unknown;
    const fromUpstream = await (remote && manifests.byTag(remote, tag))?.catch(
      (error: unknown) => void (verdict = error),
    );
    if (fromUpstream) {
      if (daemonLacksIt) await rules.save(() => local.forget(repository, tag));
      return fromUpstream;
    }
    const stored = await rules.load(this.lastStored(view, tag));
    if (stored) return stored;
    throw (verdict as Error | undefined) ?? manifestUnknown(`${repository.name}:${tag}`);
  }

  /** The later of a tag's last local build and its last push by hand. */
  async lastStored(view: RepositoryView, tag: string): Promise<ManifestAnswer | undefined> {
    const { tags } = this.parts.store.catalog;
    const { registry, repository, remote } = view;
    const built = registry.isLocal(repository) ? await tags.local.get(repository.name, tag) : undefined;
    const pushed = remote ? undefined : await tags.pushed.get(repository.name, tag);
    if (pushed && (!built || pushed.time >= built.time))
      return this.linkedManifest(view, pushed.digest, ['pushed']);
    return built && this.wholeBuild(view, built);
  }

  private async wholeBuild(
    view: RepositoryView,
    { digest, imageId }: TagRow,
  ): Promise<ManifestAnswer | undefined> {
    const { store } = this.parts;
    const delivery = (imageId ? await store.catalog.deliveries.all(imageId) : []).find(
      (row) => row.digest === digest,
    );
    return delivery && (await store.hasAll(delivery.blobs))
      ? this.linkedManifest(view, digest, ['local'])
      : undefined;
  }

  private async linkedManifest(
    view: RepositoryView,
    digest: Digest,
    origins: OpenOrigin[],
  ): Promise<ManifestAnswer | undefined> {
    const { store } = this.parts;
    for (const source of origins) {
      const row = await store.catalog.manifests[source].get(view.repository.name, digest);
      const manifest = row && (await store.storedManifest(digest, row.mediaType));
      if (manifest) return { manifest, source };
    }
    return undefined;
  }

  storedManifest(view: RepositoryView, digest: Digest): Promise<ManifestAnswer | undefined> {
    return this.linkedManifest(view, digest, openOrigins(view));
  }

  private async byDigest(view: RepositoryView, digest: Digest): Promise<ManifestAnswer> {
    const { store, local, manifests, rules } = this.parts;
    const stored = (): Promise<ManifestAnswer | undefined> => this.storedManifest(view, digest);
    const fromDaemon = async (): Promise<ManifestAnswer | undefined> => {
      if (await store.catalog.manifests.local.get(view.repository.name, digest))
        await local.restore(view, digest);
      return (await stored()) ?? local.reproduce(view, digest);
    };
    const answer =
      (await (view.remote ? rules.load(stored()) : stored())) ??
      (await firstOf(fromDaemon, async () => view.remote && manifests.byDigest(view.remote, digest)));
    if (!answer) throw manifestUnknown(`${view.repository.name}@${digest}`);
    return answer;
  }

  private async linkedBlob(view: RepositoryView, digest: Digest): Promise<OpenOrigin | undefined> {
    const { store, rules } = this.parts;
    for (const origin of openOrigins(view)) {
      const reading = store.catalog.blobs[origin].get(view.repository.name, digest);
      if (await (view.remote ? rules.load(reading) : reading)) return origin;
    }
    return undefined;
  }

  /** A blob is served only under a repository that it is linked to. */
  async blob(view: RepositoryView, digest: Digest): Promise<BlobAnswer> {
    const { store, local, blobs, rules } = this.parts;
    const source = await this.linkedBlob(view, digest);
    const fromStore = async (): Promise<BlobAnswer | undefined> => {
      if (source === 'local' && !(await store.has(digest))) await local.restore(view, digest);
      const content =
        source && (await (source === 'cache' ? rules.load(store.open(digest)) : store.open(digest)));
      return content && { content, source };
    };
    const fromUpstream = async (): Promise<BlobAnswer | undefined> =>
      view.remote && !(await this.isManifest(view, digest)) ? blobs.open(view.remote, digest) : undefined;
    const answer = await firstOf(fromStore, fromUpstream);
    if (!answer) throw blobUnknown(digest);
    return answer;
  }

  async blobHead(view: RepositoryView, digest: Digest): Promise<{ size?: number; source: Source }> {
    const { store, local, blobs, rules } = this.parts;
    const source = await this.linkedBlob(view, digest);
    if (source === 'local' && !(await store.has(digest))) await local.restore(view, digest);
    const size = source && (await rules.load(store.backend.sizeOf(digest)));
    if (source && size !== undefined) return { size, source };
    const found =
      view.remote && !(await this.isManifest(view, digest)) && (await blobs.head(view.remote, digest));
    if (!found) throw blobUnknown(digest);
    return found;
  }

  /** containerd falls back to `/blobs/` for a manifest, and would take it for a layer. */
  private async isManifest({ repository }: RepositoryView, digest: Digest): Promise<boolean> {
    const { store, rules } = this.parts;
    const tables = [
      store.catalog.manifests.cache,
      store.catalog.manifests.private,
      store.catalog.manifests.local,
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
