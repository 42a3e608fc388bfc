import type { Digest } from '../../base/oci/digest.js';
import type { ImageStore } from './image-store.js';
import { type Partition, PARTITIONS } from './rows.js';
import { UNDELIVERED } from './tag-records.js';

export interface StoredImage {
  image: string;
  origin: Partition;
  digest: Digest;
  /** The bytes of its parts that are stored. A layer that several images share counts for each. */
  size: number;
  updated: string;
}

export async function listImages(
  store: ImageStore,
  partitions: readonly Partition[] = PARTITIONS,
): Promise<StoredImage[]> {
  const images: StoredImage[] = [];
  for (const partition of partitions) {
    for await (const row of store.catalog.tags[partition].list()) {
      const { repository, tag, time, copied, user } = row;
      // Until a laptop's newest build has arrived, the one before it is still stored.
      const earlier =
        user && row.digest === UNDELIVERED
          ? await store.catalog.laptopTags.get(user, `${repository}:${tag}`)
          : undefined;
      const { digest } = earlier?.current ?? row;
      const manifest = copied ? undefined : await store.storedManifest(digest);
      if (!manifest) continue;
      const { size } = await store.tree(manifest, { bounded: false });
      images.push({
        image: `${repository}:${tag}`,
        origin: partition,
        digest,
        size,
        updated: new Date(time).toISOString(),
      });
    }
  }
  return images.sort((a, b) => a.image.localeCompare(b.image));
}

/**
 * Gives a function that lists the local builds, newest first. The status page calls it often, so a list is reused
 * for a moment.
 */
export function recentBuilds(store: ImageStore): () => Promise<StoredImage[]> {
  let known: { list: Promise<StoredImage[]>; until: number } | undefined;
  return () => {
    if (!known || known.until < Date.now()) {
      const started = Date.now();
      const list = listImages(store, ['local']).then((images) =>
        images.sort((a, b) => b.updated.localeCompare(a.updated)),
      );
      const reading = (known = { list, until: Infinity });
      // A list is reused for twenty times as long as it took to make.
      void Promise.allSettled([list]).then(() => (reading.until = Date.now() + 20 * (Date.now() - started)));
    }
    return known.list;
  };
}
