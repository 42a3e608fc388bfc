// The outdated pods that a restart leaves in place, and that an opted-in workload therefore has deleted.
import { shorten } from '../../../base/oci/reference.js';
import { isBehind, podsOfOldTemplates, wantedPods } from '../../kubernetes/controller-progress.js';
import type { Pod } from '../../kubernetes/objects.js';
import type { DesiredImage, Snapshot } from '../snapshot.js';
import { hasOperator, ordinalOf, waitsForReadyPods } from './advice.js';
import { isReady } from './pod-health.js';
import { isSuperseded, type RestartState, sentFor } from './restart-marks.js';
import { nodeOf, type Usage, usesOfCopies } from './usage.js';

/**
 * The unready pod that keeps a StatefulSet or a Rollout from replacing it. There is none while the controller is busy
 * with another, or a pod with the new template is unready too. A parallel StatefulSet gets stuck so in early 1.35.
 */
export function blockingPod({ workload }: Usage, outdated: Pod[]): Pod | undefined {
  const { kind, controller, pods, terminating } = workload;
  if (!waitsForReadyPods(workload) || !controller) return undefined;
  const { ordinals, updateStrategy } = controller.spec;
  const unready = pods.filter((pod) => !isReady(pod)).sort((a, b) => ordinalOf(a) - ordinalOf(b));
  const isBusy = terminating.length > 0 || isBehind(kind, controller);
  if (isBusy || !unready.every((pod) => isSuperseded(pod, workload))) return undefined;
  const firstUpdated = (ordinals?.start ?? 0) + (updateStrategy?.rollingUpdate?.partition ?? 0);
  const [first] = unready;
  return first && outdated.includes(first) && !(ordinalOf(first) < firstUpdated) ? first : undefined;
}

/** Of the outdated `pods`, those that have outlived the workload's restart for this build, and that a deletion would bring onto it. */
export function survivors(
  usage: Usage,
  pods: Pod[],
  build: DesiredImage,
  restart: RestartState,
  snapshot: Snapshot,
): { pods: Pod[]; reason: string } {
  const { workload, image, onNode } = usage;
  const sent = sentFor(workload, image, build, snapshot);
  if (restart === 'undone' && sent?.wasReverted && hasOperator(workload))
    return {
      pods: pods.filter(({ metadata }) => sent.pods.includes(metadata.uid)),
      reason: `its operator took back the restart for ${shorten(image)}`,
    };
  // On a shared cluster a new pod may land on a node whose old copy we did not know of.
  const metOldCopy = (pod: Pod): boolean => {
    const { refreshed } = nodeOf(pod, snapshot)?.listing?.tags.get(onNode) ?? {};
    return refreshed?.id !== build.id || Date.parse(pod.metadata.creationTimestamp ?? '') <= refreshed.at;
  };
  const mayHave = snapshot.isShared && restart === 'in force' && usesOfCopies(usage).length > 0;
  return { pods: mayHave ? pods.filter(metOldCopy) : [], reason: `its node had an older ${shorten(image)}` };
}

/** They go one at a time, and only while the pods that have replaced them are ready. */
export function nextToDelete({ workload }: Usage, doomed: Pod[]): Pod | undefined {
  const { kind, controller, pods, terminating } = workload;
  const isBusy =
    terminating.length > 0 ||
    pods.length < wantedPods(kind, controller!) ||
    podsOfOldTemplates(kind, controller) > 0 ||
    pods.some((pod) => !doomed.includes(pod) && !isReady(pod));
  return isBusy ? undefined : (doomed.find((pod) => !isReady(pod)) ?? doomed[0]);
}
