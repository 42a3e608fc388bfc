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
  const { tags, manifests, blobs } = store.catalog;
  for (const partition of ['cache', 'private', 'local'] as const) {
    if (!isDigest(reference)) {
      await tags[partition].delete(name, reference);
      continue;
    }
    for (const row of await tags[partition].all(name))
      if (row.digest === reference) await tags[partition].deleteRow(row);
    await Promise.all([
      manifests[partition].delete(name, reference),
      blobs[partition].delete(name, reference),
    ]);
  }
}
