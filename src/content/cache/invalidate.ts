import { type Digest, isDigest } from '../../base/oci/digest.js';
import type { Repository } from '../../base/oci/reference.js';
import type { ImageStore } from '../store/image-store.js';

async function isFromLaptop({ catalog }: ImageStore, repository: string, digest: Digest): Promise<boolean> {
  const manifest = (await catalog.blobs.local.get(repository, digest))?.manifest ?? digest;
  const row = await catalog.manifests.local.get(repository, manifest);
  return row !== undefined && !row.imageId;
}

/**
 * After a push or a delete has passed through to upstream, drops the store's records of that tag or digest, which
 * are now outdated. A laptop's build has no other copy here, so its records stay.
 */
export async function forgetChanged(
  store: ImageStore,
  { name }: Repository,
  reference: string,
): Promise<void> {
  const { tags, tagRecords, manifests, blobs } = store.catalog;
  const isLaptops = isDigest(reference)
    ? await isFromLaptop(store, name, reference)
    : (await tags.local.get(name, reference))?.user;
  if (isLaptops && !isDigest(reference)) await tagRecords.overtaken(name, reference);
  for (const partition of ['cache', 'private', ...(isLaptops ? [] : (['local'] as const))] as const) {
    await tagRecords.deleted(partition, name, reference);
    if (isDigest(reference))
      await Promise.all([manifests, blobs].map((tables) => tables[partition].delete(name, reference)));
  }
}
