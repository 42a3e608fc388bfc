import { type Digest, digestOfStream } from '../../../base/oci/digest.js';
import { WrongDigest } from '../../../base/oci/verified.js';
import type { ImageStore } from '../image-store.js';
import { PARTITIONS } from '../rows.js';
import type { Scrubber } from './scrubber.js';

/**
 * Hashes every stored blob, for `doctor --verify`. A registry can't list its blobs, so with `store.registry` the
 * records name them.
 */
export async function verifyStore(store: ImageStore): ReturnType<Scrubber['verifyAll']> {
  if (store.scrubber) return store.scrubber.verifyAll();
  const { manifests, blobs } = store.catalog;
  const rows = await Promise.all(
    PARTITIONS.flatMap((partition) => [manifests[partition].all(), blobs[partition].all()]),
  );
  const report = { checked: 0, damaged: [] as Digest[] };
  for (const digest of new Set(rows.flat().map((row) => row.digest))) {
    const content = await store.backend.open(digest);
    if (!content) continue;
    report.checked++;
    await digestOfStream(content.read()).catch((error: unknown) => {
      if (!(error instanceof WrongDigest)) throw error;
      report.damaged.push(digest);
    });
  }
  return report;
}
