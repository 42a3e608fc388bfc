// How a workload's pods are doing, taken together. pod-health.ts has the same for one pod.
import {
  creationFailure,
  isBehind,
  podsOfOldTemplates,
  REPLACING_KINDS,
  wantedPods,
} from '../../kubernetes/controller-progress.js';
import type { DesiredImage, PodImage, Snapshot, Workload } from '../snapshot.js';
import { type Crash, crashOf, refusal, type Trouble, troubleOf } from './pod-health.js';
import { runsBuild, type Usage } from './usage.js';

/** A container that is still running this long after its pod's grace period has lost its node. */
const STOP_OVERDUE = 10_000;

function missingPods({ kind, controller, pods, makers }: Workload): Trouble | undefined {
  const missing = (text: string): Trouble => ({ text, failed: false, blocked: false, isMissing: true });
  if (kind === 'Job' || kind === 'CronJob')
    return makers[0] && missing(`job ${makers[0].metadata.name} has no pod yet`);
  if (!controller || !REPLACING_KINDS.includes(kind)) return undefined;
  const wanted = wantedPods(kind, controller);
  const isShort = isBehind(kind, controller) || pods.length < wanted;
  const [failure] =
    isShort || podsOfOldTemplates(kind, controller) > 0
      ? makers.flatMap((maker) => creationFailure(maker) ?? [])
      : [];
  if (failure) return refusal(failure);
  if (!isShort) return undefined;
  return missing(
    pods.length < wanted ? `${pods.length} of ${wanted} pods exist` : 'its controller has yet to act',
  );
}

/**
 * Why some pod is not ready. Outdated pods are left out, since an old build's trouble says nothing about the new
 * one.
 */
export function troubleIn({ workload, outdated, lagging }: Usage): Trouble | undefined {
  const old = new Set([...outdated.map(({ pod }) => pod), ...lagging]);
  const troubles = workload.pods.flatMap((pod) => (old.has(pod) ? [] : (troubleOf(pod) ?? [])));
  const all = troubles.concat(missingPods(workload) ?? []);
  return all.find(({ blocked }) => blocked) ?? all[0];
}

export function crashIn(
  { workload, image, current }: Usage,
  build: DesiredImage,
  snapshot: Snapshot,
): Crash | undefined {
  const failed = workload.ended.filter(
    (use) => use.pod.status.phase === 'Failed' && runsBuild(use, image, build, snapshot),
  );
  return [...current, ...failed].map((use) => crashOf(use, build, snapshot.now)).find(Boolean);
}

/** An old pod that is shutting down may still answer requests, or take work from a queue. */
export function stoppingPod(
  { workload, image }: Usage,
  build: DesiredImage,
  snapshot: Snapshot,
): string | undefined {
  return workload.terminating.find(
    ({ pod, status }) =>
      status?.state.running &&
      snapshot.now < Date.parse(pod.metadata.deletionTimestamp!) + STOP_OVERDUE &&
      !workload.terminating.some((other) => other.pod === pod && runsBuild(other, image, build, snapshot)),
  )?.pod.metadata.name;
}

/** The latest start of a container that has no probe. `rollout --wait` has to watch such a container for a while. */
export function startOfUnprobed({ current }: Usage): string | undefined {
  const isProbed = ({ pod, item }: PodImage): boolean =>
    [...pod.spec.containers, ...pod.spec.initContainers].some(
      ({ name, readinessProbe, startupProbe }) => name === item && (readinessProbe ?? startupProbe),
    );
  return current
    .flatMap((use) => (isProbed(use) ? [] : (use.status?.state.running?.startedAt ?? [])))
    .sort()
    .at(-1);
}
