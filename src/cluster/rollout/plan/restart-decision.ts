import { shorten } from '../../../base/oci/reference.js';
import type { Cause } from '../../../docker/daemon/origins/tag-history.js';
import type { Pod } from '../../kubernetes/objects.js';
import {
  type DesiredImage,
  ROLLOUT_ANNOTATION,
  type RolloutRequest,
  type Snapshot,
  type Workload,
} from '../snapshot.js';
import { kubectl, resourceOf } from './kubectl-commands.js';
import { isReady } from './pod-health.js';
import { RESTARTED_AT, restartOf } from './restart-marks.js';
import { nodeOf, type Usage } from './usage.js';

/** What to do about a workload's outdated pods. */
export type RestartDecision =
  | { do: 'restart'; reason: string }
  /** Its controller is replacing them. */
  | { do: 'wait' }
  /** This pod is unready, which keeps its StatefulSet from replacing it. */
  | { do: 'delete'; pod: Pod }
  | { do: 'leave'; reason: string; fix: string };

export interface Judged extends Usage {
  /** Set if the workload has outdated pods. */
  decision?: RestartDecision;
  /** The workload's pods are being replaced, for this image or another of theirs. */
  isReplacing: boolean;
}

const RESTARTABLE = ['Deployment', 'StatefulSet', 'DaemonSet'];
const SYSTEM_NAMESPACES = /^(kube-.*|local-path-storage)$/;

const NO_BUILD: Record<Exclude<Cause, 'user'>, string> = {
  pull: 'the tag was pulled, not built',
  removal: 'it runs a build that was removed',
  unknown: 'the daemon no longer tells whether the tag was built or pulled',
};

const leave = (reason: string, fix: string): RestartDecision => ({ do: 'leave', reason, fix });
const isUnderAll = ({ annotated, namespace }: Workload): boolean =>
  annotated ?? !SYSTEM_NAMESPACES.test(namespace);
const ordinalOf = ({ metadata }: Pod): number => Number(/\d+$/.exec(metadata.name)?.[0]);

function isOptedIn(workload: Workload, { policy }: Snapshot): boolean {
  if (policy.rollout === 'all') return isUnderAll(workload);
  return policy.rollout === 'annotated' && workload.annotated === true;
}

/** Whether an `autoregistry rollout` command applies to this workload. */
export const concerns = ({ image }: RolloutRequest, usage: Usage): boolean =>
  image
    ? image === usage.image
    : !SYSTEM_NAMESPACES.test(usage.workload.namespace) || usage.workload.annotated === true;

const isSuperseded = (pod: Pod, { template }: Workload): boolean =>
  pod.metadata.annotations[RESTARTED_AT] !== template?.metadata.annotations[RESTARTED_AT];

function deletePods(pods: Pod[], workload: Workload, snapshot: Snapshot): string {
  return kubectl(snapshot, workload, 'delete', 'pod', ...pods.map(({ metadata }) => metadata.name));
}

/** Why no restart would replace these pods. */
function restartWouldNotHelp(
  { workload, registry }: Usage,
  pods: Pod[],
  snapshot: Snapshot,
): RestartDecision | undefined {
  const { kind, controller } = workload;
  const remove = deletePods(pods, workload, snapshot);
  const around = pods.map((pod) => nodeOf(pod, snapshot)).find((node) => node && !node.routes(registry));
  if (around) return leave(`${around.name} pulls ${registry} around the proxy`, 'autoregistry doctor');
  if (kind === 'Pod')
    return leave('a pod without a controller is never deleted', `${remove}, and create it again`);
  if (kind === 'Job' || kind === 'CronJob')
    return leave('a running Job is never interrupted, and the next one gets the build', remove);
  if (!controller || !RESTARTABLE.includes(kind)) return leave(`a ${kind} has no rolling restart`, remove);
  const { paused, updateStrategy, ordinals } = controller.spec;
  if (paused) return leave('paused', kubectl(snapshot, workload, 'rollout', 'resume', resourceOf(workload)));
  if (updateStrategy?.type === 'OnDelete') return leave('its update strategy is OnDelete', remove);
  const partition = updateStrategy?.rollingUpdate?.partition ?? 0;
  if (partition > 0 && pods.every((pod) => ordinalOf(pod) - (ordinals?.start ?? 0) < partition))
    return leave(`its partition keeps the first ${partition} of its pods`, remove);
  return undefined;
}

/**
 * A StatefulSet replaces no pod while one is unready, so a crashing pod blocks its own fix. This gives that pod,
 * unless the StatefulSet is busy with another, or a pod with the new template is unready too.
 */
function blockingPod({ workload }: Usage, outdated: Pod[]): Pod | undefined {
  const { kind, controller, pods, terminating } = workload;
  if (kind !== 'StatefulSet' || !controller || controller.spec.podManagementPolicy === 'Parallel')
    return undefined;
  const { metadata, spec, status } = controller;
  const unready = pods.filter((pod) => !isReady(pod)).sort((a, b) => ordinalOf(a) - ordinalOf(b));
  const isBusy = terminating.length > 0 || (status.observedGeneration ?? 0) < metadata.generation;
  if (isBusy || !unready.every((pod) => isSuperseded(pod, workload))) return undefined;
  const firstUpdated = (spec.ordinals?.start ?? 0) + (spec.updateStrategy?.rollingUpdate?.partition ?? 0);
  const [first] = unready;
  return first && outdated.includes(first) && ordinalOf(first) >= firstUpdated ? first : undefined;
}

/** Decides whether a workload with outdated pods is restarted, or is left behind and why. */
function decideRestart(usage: Usage, build: DesiredImage, snapshot: Snapshot): RestartDecision {
  const { workload, image } = usage;
  const pods = [...new Set(usage.outdated.map(({ pod }) => pod))];
  const futile = restartWouldNotHelp(usage, pods, snapshot);
  if (futile) return futile;

  const restart = restartOf(workload, image, build, snapshot);
  /** @guard only a build restarts */
  const isUsersBuild = build.cause === 'user';
  const byItself = isOptedIn(workload, snapshot) && isUsersBuild;
  if (byItself && restart === 'none') return { do: 'restart', reason: `the new build of ${shorten(image)}` };
  if (restart === 'sent') return { do: 'wait' };
  const partition = workload.controller?.spec.updateStrategy?.rollingUpdate?.partition ?? 0;
  const replaceable = pods.filter((pod) => partition === 0 || ordinalOf(pod) >= partition);
  if (replaceable.every((pod) => isSuperseded(pod, workload))) {
    const blocker = blockingPod(usage, pods);
    if (!blocker) return { do: 'wait' };
    if (byItself && restart === 'in force') return { do: 'delete', pod: blocker };
    return leave('a StatefulSet replaces no pod that is unready', deletePods([blocker], workload, snapshot));
  }

  if (workload.annotated === false)
    return leave(
      `it is opted out by ${ROLLOUT_ANNOTATION}`,
      kubectl(snapshot, workload, 'rollout', 'restart', resourceOf(workload)),
    );
  // `rollout` without an image's name restarts only what a build would have restarted.
  const { sentAt = 0 } = snapshot.sentRestart(workload.controller!.metadata.uid) ?? {};
  const isAsked = (request: RolloutRequest): boolean =>
    request.seenAt > sentAt &&
    concerns(request, usage) &&
    (request.image !== undefined || (isUsersBuild && restart !== 'undone'));
  if (snapshot.requests.some(isAsked))
    return { do: 'restart', reason: `the daemon's ${shorten(image)}, as you asked` };

  const byName = `autoregistry rollout ${shorten(image)}`;
  if (restart === 'undone') return leave('its restart for this build was undone', byName);
  if (restart === 'in force')
    return leave('it was restarted for this build, and a pod still got another', byName);
  if (build.cause !== 'user') return leave(NO_BUILD[build.cause], byName);
  return leave(snapshot.policy.rollout === 'off' ? 'cluster.rollout is off' : 'it is not opted in', byName);
}

export function judge(usages: Usage[], snapshot: Snapshot): Judged[] {
  const decisions = usages.map((usage) =>
    usage.build && usage.outdated.length > 0 ? decideRestart(usage, usage.build, snapshot) : undefined,
  );
  const replacing = new Set(
    usages
      .filter((_, index) => (decisions[index]?.do ?? 'leave') !== 'leave')
      .map(({ workload }) => workload),
  );
  return usages.map((usage, index) => ({
    ...usage,
    decision: decisions[index],
    isReplacing: replacing.has(usage.workload),
  }));
}
