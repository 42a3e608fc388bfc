import { limits } from '../config/limits.js';
import type { Digest } from '../oci/digest.js';
import { diffIdsOf, type Manifest } from '../oci/manifest.js';
import { readAtMost } from '../oci/range.js';
import type { ImageStore } from '../store/image-store.js';
import type { LocalImage } from './images.js';

// The classic store compresses each layer that it hasn't pushed before, at a ninth of the speed of an
// export. But an export always sends the whole image, and a push only what the store lacks.

const EXPORT_SPEEDUP = 8;
const TOO_SMALL_TO_MATTER = 16_000_000;

/** Notes which blob the daemon pushed for each layer. */
export async function rememberLayers(store: ImageStore, { config, blobs }: Manifest): Promise<void> {
  const bytes = config && (await store.bytes(config.digest, limits.imageConfigBytes));
  const diffIds = (bytes && diffIdsOf(bytes)) ?? [];
  const layers = blobs.slice(1);
  if (diffIds.length !== layers.length) return;
  const { compressedLayers } = store.catalog;
  await Promise.all(
    diffIds.map((name, index) => compressedLayers.put({ subject: '', name, digest: layers[index]!.digest })),
  );
}

/** The uncompressed size of a layer that the daemon need not push again, or 0. */
async function pushedSize(store: ImageStore, diffId: Digest): Promise<number> {
  const digest = (await store.catalog.compressedLayers.get('', diffId))?.digest;
  const content = digest && (await store.backend.open(digest));
  if (!content) return 0;
  try {
    // A gzip file ends with its uncompressed size, modulo 4 GiB.
    const trailer = await readAtMost(
      content.read({ start: Math.max(0, content.size - 4), end: content.size }),
      4,
      digest,
    );
    return Math.max(content.size, trailer.length === 4 ? trailer.readUInt32LE() : 0);
  } finally {
    await content.close();
  }
}

export async function exportIsFaster(store: ImageStore, image: LocalImage): Promise<boolean> {
  if (image.size < TOO_SMALL_TO_MATTER) return false;
  const known = await Promise.all(image.diffIds.map((diffId) => pushedSize(store, diffId)));
  const lacking = image.size - known.reduce((sum, size) => sum + size, 0);
  return known.includes(0) && lacking > TOO_SMALL_TO_MATTER && lacking * EXPORT_SPEEDUP > image.size;
}
