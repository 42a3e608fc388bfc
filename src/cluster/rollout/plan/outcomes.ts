import type { Digest } from '../../../base/oci/digest.js';
import type { Outcome } from '../../../content/store/history/builds.js';
import type { Snapshot } from '../snapshot.js';
import { crashOf } from './pod-health.js';

/**
 * How the images that containers have now are faring, by tag and digest. Pods that are being deleted are left out,
 * since they were told to exit.
 */
export function outcomesIn({ workloads, tags, now }: Snapshot): Map<string, Map<Digest, Outcome>> {
  const outcomes = new Map<string, Map<Digest, Outcome>>();
  for (const { podImages, ended } of workloads)
    for (const use of ended.length > 0 ? ended : podImages) {
      const { name, digest, pod } = use;
      if (!digest || !tags.has(name) || (use.list === 'volumes' && pod.status.phase === 'Pending')) continue;
      const ofTag = outcomes.get(name) ?? new Map<Digest, Outcome>();
      outcomes.set(name, ofTag);
      if (ofTag.get(digest) !== 'crashed')
        ofTag.set(digest, crashOf(use, { since: 0 }, now) ? 'crashed' : 'ran');
    }
  return outcomes;
}
