import type { Settings } from '../config/settings.js';
import { shortDigest } from '../oci/digest.js';
import { formatBytes, SOURCE_LABELS } from '../status/format.js';
import { report, type Reporting, table } from './output.js';
import { withOperations } from './session.js';

const ORIGINS = { ...SOURCE_LABELS, private: "cache, with a client's login" };

export async function images(settings: Settings, options: Reporting): Promise<void> {
  const stored = await withOperations(settings, (operations) => operations.images());
  const rows = stored.map(({ image, origin, digest, size, updated }) => [
    image,
    ORIGINS[origin],
    shortDigest(digest),
    formatBytes(size),
    `${updated.slice(0, 16).replace('T', ' ')} UTC`,
  ]);
  report(options, stored, () =>
    rows.length > 0
      ? table([['IMAGE', 'SOURCE', 'DIGEST', 'SIZE', 'UPDATED'], ...rows])
      : 'The store has no images yet. They arrive with the first pull.',
  );
}

export async function prune(
  settings: Settings,
  options: Reporting & { dryRun?: boolean; all?: boolean },
): Promise<void> {
  const request = { dryRun: Boolean(options.dryRun), all: Boolean(options.all) };
  const result = await withOperations(settings, (operations) => operations.prune(request));
  report(
    options,
    result,
    () =>
      `${result.dryRun ? 'Would remove' : 'Removed'} ${result.blobs} blobs, ${formatBytes(result.bytes)}.`,
  );
}
