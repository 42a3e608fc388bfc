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
  for (const origin of ['cache', 'private', 'local'] as const) {
    if (!isDigest(reference)) {
      await tags[origin].delete(name, reference);
      continue;
    }
    for (const row of await tags[origin].all(name))
      if (row.digest === reference) await tags[origin].deleteRow(row);
    await Promise.all([manifests[origin].delete(name, reference), blobs[origin].delete(name, reference)]);
  }
}
