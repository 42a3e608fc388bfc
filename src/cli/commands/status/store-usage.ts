import type { Operations } from '../../../app/control/operations.js';
import { formatBytes } from '../../../base/status/format.js';
import type { StoreUsage } from '../../../content/store/history/stored-builds.js';

/** A proxy of an earlier release does not know it. */
export const askUsage = (operations: Operations): Promise<StoreUsage | undefined> =>
  operations.storeUsage().catch(() => undefined);

export function describeUsage({ size, maxSize, currentBuilds, earlierBuilds }: StoreUsage): string {
  const rest = formatBytes(size - currentBuilds - earlierBuilds);
  return `${formatBytes(size)} of ${formatBytes(maxSize)}: ${formatBytes(currentBuilds)} of current builds, ${formatBytes(earlierBuilds)} of earlier ones, ${rest} of other images and records`;
}
