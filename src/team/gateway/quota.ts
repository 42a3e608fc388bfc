import { limits } from '../../base/limits.js';
import type { Digest } from '../../base/oci/digest.js';
import { type BuildContents, contentOfBuilds, type ReplacedBuildRow } from '../../content/store/rows.js';

const KEEP_REPLACED = 14 * 24 * 60 * 60 * 1000;

/** The bytes that some builds take together. A layer that several share counts once. */
export function sizeOfBuilds(builds: (BuildContents | undefined)[]): number {
  const sizes = new Map(contentOfBuilds(...builds).map(({ digest, size }) => [`${digest} ${size}`, size]));
  return [...sizes.values()].reduce((sum, size) => sum + size, 0);
}

/** The replaced builds that have to go: those older than 14 days, and the oldest until the rest fit beside `needed`. */
export function surplusOf(
  replaced: ReplacedBuildRow[],
  needed: (BuildContents | undefined)[],
  quota: number,
  now: number,
): ReplacedBuildRow[] {
  const counted = new Set<Digest>();
  let total = 0;
  const count = (builds: (BuildContents | undefined)[]): number => {
    for (const { digest, size } of contentOfBuilds(...builds))
      if (!counted.has(digest) && counted.add(digest)) total += size;
    return total;
  };
  count(needed);
  return replaced
    .toSorted((a, b) => b.time - a.time)
    .filter(
      ({ build, time }, index) =>
        count([build]) > quota || time < now - KEEP_REPLACED || index >= limits.replacedBuildsPerUser,
    );
}
