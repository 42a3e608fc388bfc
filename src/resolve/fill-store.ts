import pLimit from 'p-limit';
import { limits } from '../base/limits.js';
import { type Digest, digestOfStream, isDigest } from '../base/oci/digest.js';
import type { Descriptor, Manifest } from '../base/oci/manifest.js';
import { OWN_PLATFORM } from '../base/oci/platform.js';
import { formatImageName, type ImageName } from '../base/oci/reference.js';
import type { Registries } from '../base/settings/registries.js';
import type { Source } from '../base/status/format.js';
import type { BlobCache } from '../content/cache/blob-cache.js';
import type { RepositoryViews } from '../content/repository-view.js';
import type { Hold, ImageStore } from '../content/store/image-store.js';
import type { Daemon } from '../docker/daemon/daemon.js';
import type { DigestResolver } from './digest-resolver.js';
import type { TagResolver } from './tag-resolver.js';

export interface FillRequest {
  image: string;
  /** Such as `linux/arm64`, or `all`. Default: the daemon's, or else this machine's. */
  platform?: string;
}

export interface FilledImage {
  image: string;
  digest: Digest;
  source: Source;
  size: number;
}

interface Parts {
  registries: Registries;
  views: RepositoryViews;
  tags: TagResolver;
  digests: DigestResolver;
  blobs: BlobCache;
  daemon: Daemon;
  store: ImageStore;
}

/** `autoregistry pull`: fills the store with all that a node's pull of the image would ask for. */
export function fillStore(parts: Parts, name: ImageName, wanted?: string): Promise<FilledImage> {
  return parts.store.holding((hold) => fill(parts, hold, name, wanted));
}

async function fill(
  { registries, views, tags, digests, blobs: downloads, daemon, store }: Parts,
  hold: Hold,
  name: ImageName,
  wanted?: string,
): Promise<FilledImage> {
  const { repository, reference } = name;
  const image = formatImageName(name);
  const registry = registries.find(repository.registry);
  if (!registry)
    throw new Error(
      `${repository.registry} is not intercepted; add it with: autoregistry add ${repository.registry}`,
    );
  if (registry.passesThrough)
    throw new Error(`${registry.name} has pushTo: upstream, so nothing of it is cached`);
  const view = views.of(registry, repository, 'reader');
  const { manifest: root, source } = await (isDigest(reference)
    ? digests.manifest(view, reference)
    : tags.resolve(view, reference));
  if (!root || root.opaque)
    throw new Error(`${image} has a kind of manifest that is passed through and never cached`);
  const platform = wanted ?? daemon.known?.platform ?? OWN_PLATFORM;
  const isWanted = ({ platform: its }: Descriptor): boolean =>
    platform === 'all' || !its || `${its.os}/${its.architecture}/${its.variant}/`.startsWith(`${platform}/`);

  const content = new Set([root.digest]);
  const fetchBlob = async (digest: Digest): Promise<void> => {
    const { content: blob, source: from } = await digests.blob(view, digest);
    // Reading the last byte waits until the whole blob is downloaded and checked.
    const last = blob.size ? { start: blob.size - 1, end: blob.size } : undefined;
    await digestOfStream(from === 'upstream' ? blob.read(last) : []).finally(() => blob.close());
  };
  const visit = async ({ digest: own, blobs, children }: Manifest, depth: number): Promise<void> => {
    hold.add(own, ...blobs.map(({ digest }) => digest));
    const chosen = children.filter(isWanted);
    if (children.length > 0 && chosen.length === 0)
      throw new Error(`${image} has no ${platform}; name another with --platform`);
    const inTurn = pLimit(3);
    await Promise.all(blobs.map(({ digest }) => inTurn(() => content.add(digest) && fetchBlob(digest))));
    for (const { digest } of depth < limits.indexDepth ? chosen : [])
      if (content.add(digest)) await visit((await digests.manifest(view, digest)).manifest, depth + 1);
  };
  await visit(root, 0);
  await Promise.all([...content].map((digest) => downloads.settled(digest)));
  // Success means that the image fits in the store.
  hold.release();
  await store.evictor?.trim();
  const sizes = await Promise.all([...content].map((digest) => store.sizeOf(digest)));
  if (sizes.includes(undefined))
    throw new Error(`the store could not keep all of ${image}; see store.maxSize and the free disk`);
  return { image, digest: root.digest, source, size: sizes.reduce((sum: number, size = 0) => sum + size, 0) };
}
