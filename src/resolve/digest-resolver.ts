import { knownBlob } from '../daemon/pushed-layers.js';
import type { Digest } from '../oci/digest.js';
import { blobUnknown, manifestUnknown } from '../oci/errors.js';
import type { Source } from '../status/format.js';
import type { BlobAnswer, ManifestAnswer, RepositoryView } from './answer.js';
import type { BlobCache } from './blob-cache.js';
import { mayGetBuilds } from './decision.js';
import type { LocalBuilds } from './local-builds.js';
import type { ManifestCache } from './manifest-cache.js';

type OpenOrigin = 'local' | 'pushed' | 'cache';

interface Parts {
  local: LocalBuilds;
  manifests: ManifestCache;
  blobs: BlobCache;
}

/** What this client may read without upstream's say. */
function openOrigins(view: RepositoryView, kind: 'manifest' | 'blob'): OpenOrigin[] {
  const { remote, requester } = view;
  // A push by hand may use a build's blobs. Shown a build's manifest, though, it would be skipped.
  if (!remote) return mayGetBuilds(requester) || kind === 'blob' ? ['pushed', 'local'] : ['pushed'];
  const cached: OpenOrigin[] = bypassesCache(view) || requester === 'checker' ? [] : ['cache'];
  return mayGetBuilds(requester) ? [...cached, 'local'] : cached;
}

/** Upstream answers a pusher and a web page itself, and everyone under `pushTo: upstream`. */
export function bypassesCache({ remote, registry, requester }: RepositoryView): boolean {
  return (
    Boolean(remote) && (registry.pushTo === 'upstream' || requester === 'pusher' || requester === 'browser')
  );
}

/** Finds content by digest. That can't be stale, so whoever has it may answer. */
export class DigestResolver {
  constructor(private readonly parts: Parts) {}

  async storedManifest(
    view: RepositoryView,
    digest: Digest,
    origins = openOrigins(view, 'manifest'),
  ): Promise<ManifestAnswer | undefined> {
    for (const source of origins) {
      const manifest = await view.store.linkedManifest(view.repository, digest, [source]);
      if (manifest) return { manifest, source };
    }
    return undefined;
  }

  async fromUpstream(view: RepositoryView, digest: Digest): Promise<ManifestAnswer | undefined> {
    const cached =
      view.requester === 'checker' ? undefined : await this.storedManifest(view, digest, ['cache']);
    return cached ?? (view.remote && this.parts.manifests.byDigest(view.remote, digest));
  }

  async manifest(view: RepositoryView, digest: Digest): Promise<ManifestAnswer> {
    const { local } = this.parts;
    const { store, repository } = view;
    const stored = (): Promise<ManifestAnswer | undefined> => this.storedManifest(view, digest);
    const fromDaemon = async (): Promise<ManifestAnswer | undefined> => {
      if (await store.catalog.manifests.local.get(repository.name, digest)) await local.restore(view, digest);
      return (await stored()) ?? local.reproduce(view, digest);
    };
    const answer = (await stored()) ?? (await firstOf(fromDaemon, () => this.fromUpstream(view, digest)));
    if (!answer) throw manifestUnknown(`${repository.name}@${digest}`);
    await store.touch(answer.manifest);
    return answer;
  }

  /** A blob is served only under a repository that it is linked to. One of a build's that was lost is delivered again. */
  async linkedBlob(view: RepositoryView, digest: Digest): Promise<OpenOrigin | undefined> {
    for (const origin of openOrigins(view, 'blob')) {
      if (!(await view.store.catalog.blobs[origin].get(view.repository.name, digest))) continue;
      if (origin === 'local' && !(await view.store.has(digest))) await this.parts.local.restore(view, digest);
      return origin;
    }
    return undefined;
  }

  async blob(view: RepositoryView, digest: Digest): Promise<BlobAnswer> {
    const { blobs } = this.parts;
    const { remote, store } = view;
    const fromStore = async (): Promise<BlobAnswer | undefined> => {
      const source = await this.linkedBlob(view, digest);
      const content =
        source &&
        (await (remote && source === 'cache' ? blobs.openStored(remote, digest) : store.open(digest)));
      return content && { content, source };
    };
    const answer = await firstOf(fromStore, async () =>
      remote && !(await isManifest(view, digest)) ? blobs.open(remote, digest) : undefined,
    );
    if (!answer) throw blobUnknown(digest);
    return answer;
  }

  async blobHead(view: RepositoryView, digest: Digest): Promise<{ size?: number; source: Source }> {
    const source = await this.linkedBlob(view, digest);
    // The daemon would push a layer that it has pulled back by its name alone, and call it gzip.
    const isPulledBack =
      source === 'local' && !mayGetBuilds(view.requester) && (await knownBlob(view.store, digest)) === digest;
    if (isPulledBack) throw blobUnknown(digest);
    // Told that a blob exists, a pusher will name it in its manifest.
    if (source && !view.remote) view.store.evictor?.holdForPush(digest);
    const size = source && (await view.store.sizeOf(digest));
    if (source && size !== undefined) return { size, source };
    const found =
      view.remote && !(await isManifest(view, digest)) && (await this.parts.blobs.head(view.remote, digest));
    if (!found) throw blobUnknown(digest);
    return found;
  }
}

/** containerd falls back to `/blobs/` for a manifest, and would take it for a layer. */
export async function isManifest({ store, repository }: RepositoryView, digest: Digest): Promise<boolean> {
  const { cache, private: secret, local } = store.catalog.manifests;
  return (await Promise.all([cache, secret, local].map((table) => table.get(repository.name, digest)))).some(
    Boolean,
  );
}

/** If the first source fails, the second may answer. If it can't, that failure stands. */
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
