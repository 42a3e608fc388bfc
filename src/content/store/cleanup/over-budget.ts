import { formatBytes } from '../../../base/status/format.js';
import type { ImageStore } from '../image-store.js';

/** What to tell the user, if images that are never evicted take more than the whole budget. */
export async function overBudgetNotice({ evictor, catalog }: ImageStore): Promise<string | undefined> {
  const pinned = evictor?.pinnedOverBudget();
  if (!evictor || !pinned) return undefined;
  const problem = `take ${formatBytes(pinned)}, over store.maxSize (${formatBytes(evictor.maxSize)}), and are never evicted`;
  const hasLaptopBuilds = !(await catalog.laptopTags.isEmpty());
  return hasLaptopBuilds
    ? `laptops' current builds and images pushed by hand ${problem}; raise store.maxSize, lower access.buildQuota, or use: autoregistry rm IMAGE`
    : `images pushed by hand ${problem}; set store.keepReplaced to collect those whose tag was pushed over, or use: autoregistry rm IMAGE`;
}
