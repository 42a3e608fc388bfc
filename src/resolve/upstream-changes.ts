import { isDigest } from '../oci/digest.js';
import type { RepositoryView } from './answer.js';

/** Keeps the store from answering with what a push or a delete through the proxy has ended upstream. */
export async function forgetChanged(
  { store, repository: { name } }: RepositoryView,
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
