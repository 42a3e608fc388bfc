import type { Digest } from '../../base/oci/digest.js';
import {
  composeManifest,
  type Descriptor,
  type Manifest,
  OCI_CONFIG,
  OCI_LAYER,
} from '../../base/oci/manifest.js';
import { readAtMost } from '../../base/oci/range.js';
import type { ImageStore } from '../../content/store/image-store.js';
import type { LocalImage } from '../daemon/images/inspect.js';

// The classic store compresses each layer that it has not pushed before, at about a ninth of the speed of an export.
// But an export always sends the whole image, and a push only the new layers. This file keeps track of the layers
// that need no push, to choose between the two.

const EXPORT_SPEEDUP = 8;
const TOO_SMALL_TO_MATTER = 16_000_000;

const layerDescriptor = (diffId: Digest | undefined, digest: Digest, size: number): Descriptor => ({
  mediaType: digest === diffId ? OCI_LAYER : `${OCI_LAYER}+gzip`,
  digest,
  size,
});

/** Records which blob the daemon has pushed or pulled for each layer of an image. */
export async function rememberLayers(
  store: ImageStore,
  diffIds: Digest[],
  layers: Descriptor[],
): Promise<void> {
  if (diffIds.length !== layers.length) return;
  const { compressedLayers } = store.catalog;
  await Promise.all(
    diffIds.map((name, index) => compressedLayers.put({ subject: '', name, digest: layers[index]!.digest })),
  );
}

/**
 * The blob that the daemon has pushed or pulled for a layer. After a `PullBack` it is the uncompressed layer itself.
 */
export async function knownBlob(store: ImageStore, diffId: Digest): Promise<Digest | undefined> {
  return (await store.catalog.compressedLayers.get('', diffId))?.digest;
}

/**
 * Corrects the media types in a pushed manifest. The classic store calls every layer gzip, even one whose blob is
 * uncompressed.
 */
export function withTrueLayerTypes(manifest: Manifest, { diffIds }: LocalImage): Manifest {
  const { config, blobs } = manifest;
  const layers = blobs.slice(1);
  if (!config || layers.length !== diffIds.length) return manifest;
  if (!layers.some(({ digest }, index) => digest === diffIds[index])) return manifest;
  return composeManifest(
    { ...config, mediaType: OCI_CONFIG },
    layers.map(({ digest, size }, index) => layerDescriptor(diffIds[index], digest, size)),
  );
}

/**
 * Describes an exported image's layers for a `PullBack`. A blob that the daemon knows already is preferred, since it
 * will not download that.
 */
export function storedLayers(store: ImageStore, { diffIds }: LocalImage): Promise<Descriptor[]> {
  const describe = async (diffId: Digest): Promise<Descriptor> => {
    for (const digest of [await knownBlob(store, diffId), diffId]) {
      const size = digest && (await store.sizeOf(digest));
      if (digest && size !== undefined) return layerDescriptor(diffId, digest, size);
    }
    throw new Error(`the layer ${diffId} has left the store`);
  };
  return Promise.all(diffIds.map(describe));
}

/** The uncompressed size of a layer that the daemon need not push again, or 0. */
async function pushedSize(store: ImageStore, diffId: Digest, isComing: boolean): Promise<number> {
  const digest = isComing ? diffId : await knownBlob(store, diffId);
  if (digest === diffId) return (await store.sizeOf(digest)) ?? 0;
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

/**
 * Whether an export of this image beats a push on the classic store. `coming` are layers that a `PullBack` is about
 * to make known.
 */
export async function exportIsFaster(
  store: ImageStore,
  image: LocalImage,
  coming?: Set<Digest>,
): Promise<boolean> {
  if (image.size < TOO_SMALL_TO_MATTER) return false;
  const known = await Promise.all(
    image.diffIds.map((diffId) => pushedSize(store, diffId, coming?.has(diffId) ?? false)),
  );
  const lacking = image.size - known.reduce((sum, size) => sum + size, 0);
  return known.includes(0) && lacking > TOO_SMALL_TO_MATTER && lacking * EXPORT_SPEEDUP > image.size;
}
