import type { Digest } from '../base/oci/digest.js';
import { blobUnknown, manifestUnknown } from '../base/oci/errors.js';
import type { Source } from '../base/status/format.js';
import type { BlobCache } from '../content/cache/blob-cache.js';
import type { ManifestCache } from '../content/cache/manifest-cache.js';
import { mayGetBuilds, type RepositoryView } from '../content/repository-view.js';
import type { BlobAnswer, ManifestAnswer } from '../content/store/answers.js';
import { knownBlob } from '../docker/delivery/known-layers.js';
import type { DaemonSuppliers } from '../docker/supply/daemon-suppliers.js';

type OpenPartition = 'local' | 'pushed' | 'cache';

interface Parts {
  daemon: DaemonSuppliers;
  manifests: ManifestCache;
  blobs: BlobCache;
}

/** The partitions whose content this client may read from the store without asking upstream. */
function openPartitions(view: RepositoryView, kind: 'manifest' | 'blob'): OpenPartition[] {
  const { remote, requester } = view;
  // A pusher may reuse a build's blobs. But it must not see a build's manifest, or it would skip pushing its own.
  if (!remote) return mayGetBuilds(requester) || kind === 'blob' ? ['pushed', 'local'] : ['pushed'];
  const cached: OpenPartition[] = bypassesCache(view) || requester === 'checker' ? [] : ['cache'];
  return mayGetBuilds(requester) ? [...cached, 'local'] : cached;
}

/**
 * Whether this client's requests pass through to upstream: those of pushers and web pages, and all under `pushTo:
 * upstream`.
 */
export function bypassesCache({ remote, registry, requester }: RepositoryView): boolean {
  return Boolean(remote) && (registry.passesThrough || requester === 'pusher' || requester === 'browser');
}

/**
 * Finds manifests and blobs by digest. Such content can't be stale, so the first of the store, the daemon and
 * upstream that has it answers.
 */
export class DigestResolver {
  constructor(private readonly parts: Parts) {}

  async storedManifest(
    view: RepositoryView,
    digest: Digest,
    partitions = openPartitions(view, 'manifest'),
  ): Promise<ManifestAnswer | undefined> {
    for (const source of partitions) {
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
    const { daemon } = this.parts;
    const { store, repository } = view;
    const stored = (): Promise<ManifestAnswer | undefined> => this.storedManifest(view, digest);
    const fromDaemon = async (): Promise<ManifestAnswer | undefined> => {
      if (await store.catalog.manifests.local.get(repository.name, digest))
        await daemon.restore(view, digest);
      return (await stored()) ?? daemon.reproduce(view, digest);
    };
    const answer = (await stored()) ?? (await firstOf(fromDaemon, () => this.fromUpstream(view, digest)));
    if (!answer) throw manifestUnknown(`${repository.name}@${digest}`);
    await store.touch(answer.manifest);
    return answer;
  }

  /**
   * The partition under which a blob is linked to this repository, if any. A build's blob that has left the store is
   * delivered again.
   */
  async linkedBlob(view: RepositoryView, digest: Digest): Promise<OpenPartition | undefined> {
    for (const partition of openPartitions(view, 'blob')) {
      if (!(await view.store.linksBlob(view.repository, digest, partition))) continue;
      if (partition === 'local' && !(await view.store.has(digest)))
        await this.parts.daemon.restore(view, digest);
      return partition;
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

  /** Whether only upstream has these bytes now. A client that wants a range must not wait for all that comes before it. */
  async lacksRange(view: RepositoryView, digest: Digest, range: string): Promise<boolean> {
    if (!view.remote || this.parts.blobs.hasArrived(digest, range)) return false;
    await this.linkedBlob(view, digest);
    return !(await view.store.has(digest));
  }

  async blobHead(view: RepositoryView, digest: Digest): Promise<{ size?: number; source: Source }> {
    const source = await this.linkedBlob(view, digest);
    // A pushing daemon that is told we have this uncompressed layer would name it in its manifest as gzip. So it is
    // told that we lack it.
    const isPulledBack =
      source === 'local' && !mayGetBuilds(view.requester) && (await knownBlob(view.store, digest)) === digest;
    if (isPulledBack) throw blobUnknown(digest);
    // A pusher that is told a blob exists will not upload it, so the blob must stay until the manifest comes.
    if (source && !view.remote) view.store.evictor?.holdForPush(digest);
    const size = source && (await view.store.sizeOf(digest));
    if (source && size !== undefined) return { size, source };
    const found =
      view.remote && !(await isManifest(view, digest)) && (await this.parts.blobs.head(view.remote, digest));
    if (!found) throw blobUnknown(digest);
    return found;
  }
}

/**
 * When a manifest request fails, containerd asks `/blobs/` for the same digest. That must fail too, or it would take
 * the manifest for a layer.
 */
export async function isManifest({ store, repository }: RepositoryView, digest: Digest): Promise<boolean> {
  const { cache, private: secret, local } = store.catalog.manifests;
  return (await Promise.all([cache, secret, local].map((table) => table.get(repository.name, digest)))).some(
    Boolean,
  );
}

/** Tries `first`, and then `second`. If `first` threw and `second` has nothing, the error of `first` is thrown. */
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
