import { isDigest } from '../../base/oci/digest.js';
import type { Repository } from '../../base/oci/reference.js';
import type { ImageStore } from '../store/image-store.js';

/**
 * After a push or a delete has passed through to upstream, drops the store's records of that tag or digest, which
 * are now outdated.
 */
export async function forgetChanged(
  store: ImageStore,
  { name }: Repository,
  reference: string,
): Promise<void> {
  const { tagRecords, manifests, blobs } = store.catalog;
  for (const partition of ['cache', 'private', 'local'] as const) {
    await tagRecords.deleted(partition, name, reference);
    if (isDigest(reference))
      await Promise.all([manifests, blobs].map((tables) => tables[partition].delete(name, reference)));
  }
}
