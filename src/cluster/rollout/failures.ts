import { subjectOf } from './apply/descriptions.js';
import type { Plan } from './plan/plan.js';
import type { Step } from './plan/steps.js';
import type { Reconciler } from './reconciler.js';

/**
 * What may keep a cluster on old builds, as causes by their subject. A cluster that is starting fails for a while, so
 * lookups and the watch count only if they were failing before `lastingSince`.
 */
export function failuresIn(
  { workloads, lookups, actions }: Plan,
  { cluster, queue }: Reconciler,
  lastingSince: number,
): Map<string, string> {
  // Pull pods may be refused for good, which is no harm to workloads that pull by themselves. An old build that
  // stays on a node only takes space, and `prune` says why.
  const isHarmless = (step: Step): boolean =>
    step.do === 'remove' ||
    (cluster.shared !== undefined &&
      step.do === 'pull' &&
      !workloads.some(
        ({ usage, status }) => usage.onNode === step.image && status.state === 'outdated' && status.failed,
      ));
  const failures = new Map<string, string>();
  for (const step of [...lookups, ...actions]) {
    const failure = queue.failureOf(step.key);
    if (failure && ('reason' in step || failure.since < lastingSince) && !isHarmless(step))
      failures.set(subjectOf(step), failure.text);
  }
  const { problem } = cluster.watch;
  // A failed login has the cluster's own line in `status`, and needs no second.
  if (problem && !problem.needsLogin && problem.since < lastingSince)
    failures.set('Kubernetes', problem.text);
  return failures;
}
