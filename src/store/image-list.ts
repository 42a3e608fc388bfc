import type { Digest } from '../oci/digest.js';
import { type Origin, ORIGINS } from './catalog.js';
import type { ImageStore } from './image-store.js';

export interface StoredImage {
  image: string;
  origin: Origin;
  digest: Digest;
  /** Of the parts that are stored. Layers that images share count for each. */
  size: number;
  updated: string;
}

export async function listImages(
  store: ImageStore,
  origins: readonly Origin[] = ORIGINS,
): Promise<StoredImage[]> {
  const images: StoredImage[] = [];
  for (const origin of origins) {
    for await (const { repository, tag, digest, time, copied } of store.catalog.tags[origin].list()) {
      const manifest = copied ? undefined : await store.storedManifest(digest);
      if (!manifest) continue;
      const { size } = await store.tree(manifest, { bounded: false });
      images.push({
        image: `${repository}:${tag}`,
        origin,
        digest,
        size,
        updated: new Date(time).toISOString(),
      });
    }
  }
  return images.sort((a, b) => a.image.localeCompare(b.image));
}

/** The local builds, newest first. The page asks often, so one reading serves for a moment. */
export function recentBuilds(store: ImageStore): () => Promise<StoredImage[]> {
  let known: { list: Promise<StoredImage[]>; until: number } | undefined;
  return () => {
    if (!known || known.until < Date.now()) {
      const started = Date.now();
      const list = listImages(store, ['local']).then((images) =>
        images.sort((a, b) => b.updated.localeCompare(a.updated)),
      );
      const reading = (known = { list, until: Infinity });
      // The longer it took, the longer it serves.
      void Promise.allSettled([list]).then(() => (reading.until = Date.now() + 20 * (Date.now() - started)));
    }
    return known.list;
  };
}
