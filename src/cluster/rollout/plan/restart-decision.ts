import { shorten } from '../../../base/oci/reference.js';
import type { Cause } from '../../../docker/daemon/origins/tag-history.js';
import { podsOfOldTemplates } from '../../kubernetes/controller-progress.js';
import type { Pod } from '../../kubernetes/objects.js';
import {
  type DesiredImage,
  ROLLOUT_ANNOTATION,
  type RolloutRequest,
  type Snapshot,
  type Workload,
} from '../snapshot.js';
import {
  deletePods,
  hasOperator,
  ordinalOf,
  restartCommand,
  waitsForReadyPods,
  whyNoRestartHelps,
} from './advice.js';
import { isReady } from './pod-health.js';
import { blockingPod, nextToDelete, survivors } from './pod-replacement.js';
import { isSuperseded, restartOf, sentFor } from './restart-marks.js';
import type { Advice, Usage } from './usage.js';

/** What to do about a workload's outdated pods. */
export type RestartDecision =
  | { do: 'restart'; reason: string }
  /** Its controller is replacing them. */
  | { do: 'wait' }
  /** Its controller would not replace this pod otherwise. */
  | { do: 'delete'; pod: Pod; reason: string }
  | ({ do: 'leave' } & Advice);

export interface Judged extends Usage {
  /** Set if the workload has outdated or lagging pods. */
  decision?: RestartDecision;
  /** The workload's pods are being replaced, for this image or another of theirs. */
  isReplacing: boolean;
}

const SYSTEM_NAMESPACES = /^(kube-.*|local-path-storage)$/;

const NO_BUILD: Record<Exclude<Cause, 'user'>, string> = {
  pull: 'the tag was pulled, not built',
  removal: 'it runs a build that was removed',
  unknown: 'the daemon no longer tells whether the tag was built or pulled',
};

const WAIT: RestartDecision = { do: 'wait' };
const leave = (advice: Advice): RestartDecision => ({ do: 'leave', ...advice });
const isUnderAll = ({ annotated, namespace }: Workload): boolean =>
  annotated ?? !SYSTEM_NAMESPACES.test(namespace);

function isOptedIn(workload: Workload, { policy }: Snapshot): boolean {
  if (policy.rollout === 'all') return isUnderAll(workload);
  return policy.rollout === 'annotated' && workload.annotated === true;
}

/** Whether an `autoregistry rollout` command applies to this workload. */
export const concerns = ({ image }: RolloutRequest, usage: Usage): boolean =>
  image
    ? image === usage.image
    : !SYSTEM_NAMESPACES.test(usage.workload.namespace) || usage.workload.annotated === true;

/** Whether a change of the user's own, such as a `helm upgrade`, is replacing these pods. */
const isRolledOver = ({ workload }: Usage, pods: Pod[]): boolean =>
  pods.length <= podsOfOldTemplates(workload.kind, workload.controller) &&
  (!waitsForReadyPods(workload) || pods.every(isReady));

/** Decides whether a workload with outdated pods is restarted, or is left behind and why. */
function decideRestart(usage: Usage, build: DesiredImage, snapshot: Snapshot): RestartDecision {
  const { workload, image, bypass } = usage;
  const pods = [...new Set(usage.outdated.map(({ pod }) => pod))];
  if (bypass) return isRolledOver(usage, pods) ? WAIT : leave(bypass);
  /** @guard only a build restarts */
  const isUsersBuild = build.cause === 'user';
  const byItself = isOptedIn(workload, snapshot) && isUsersBuild;
  const restart = restartOf(workload, image, build, snapshot);
  const futile = whyNoRestartHelps(usage, pods, byItself && restart !== 'undone', snapshot);
  if (futile) return leave(futile);

  if (byItself && restart === 'none') return { do: 'restart', reason: `the new build of ${shorten(image)}` };
  if (restart === 'sent') return WAIT;
  const partition = workload.controller?.spec.updateStrategy?.rollingUpdate?.partition ?? 0;
  const replaceable = pods.filter((pod) => partition === 0 || ordinalOf(pod) >= partition);
  if (replaceable.every((pod) => isSuperseded(pod, workload))) {
    const pod = blockingPod(usage, pods);
    if (!pod) return WAIT;
    const reason = `it is unready, which keeps its ${workload.kind} from rolling out ${shorten(image)}`;
    if (byItself && restart === 'in force') return { do: 'delete', pod, reason };
    return leave({
      reason: `a ${workload.kind} replaces no pod that is unready`,
      fix: deletePods([pod], workload, snapshot),
    });
  }

  const isOptedOut = workload.annotated === false;
  // `rollout` without an image's name restarts only what a build would have restarted.
  const { sentAt = 0 } = snapshot.sentRestart(workload.controller!.metadata.uid) ?? {};
  const isAsked = (request: RolloutRequest): boolean =>
    request.seenAt > sentAt &&
    concerns(request, usage) &&
    (request.image !== undefined || (isUsersBuild && restart !== 'undone'));
  const sent = sentFor(workload, image, build, snapshot);
  const doomed = survivors(usage, pods, build, restart, snapshot);
  if (!isOptedOut && (byItself || sent) && doomed.pods.length > 0) {
    const pod = nextToDelete(usage, doomed.pods);
    return pod ? { do: 'delete', pod, reason: doomed.reason } : WAIT;
  }
  if (!isOptedOut && snapshot.requests.some(isAsked))
    return { do: 'restart', reason: `the daemon's ${shorten(image)}, as you asked` };
  if (isRolledOver(usage, pods)) return WAIT;

  const fix = restartCommand(usage, pods, snapshot);
  if (isOptedOut) return leave({ reason: `it is opted out by ${ROLLOUT_ANNOTATION}`, fix });
  if (restart === 'undone') {
    // Whatever took the restart back would do so again.
    const wouldRecur = hasOperator(workload) || sent?.wasReverted;
    return leave({
      reason: 'its restart for this build was undone',
      fix: wouldRecur ? deletePods(pods, workload, snapshot) : fix,
    });
  }
  if (restart === 'in force')
    return leave({ reason: 'it was restarted for this build, and a pod still got another', fix });
  if (build.cause !== 'user') return leave({ reason: NO_BUILD[build.cause], fix });
  return leave({
    reason: snapshot.policy.rollout === 'off' ? 'cluster.rollout is off' : 'it is not opted in',
    fix,
  });
}

function decide(usage: Usage, snapshot: Snapshot): RestartDecision | undefined {
  const { build, outdated, lagging } = usage;
  if (build && outdated.length > 0) return decideRestart(usage, build, snapshot);
  if (!build || lagging.length === 0) return undefined;
  const futile = whyNoRestartHelps(usage, lagging, true, snapshot);
  return futile ? leave(futile) : WAIT;
}

export function judge(usages: Usage[], snapshot: Snapshot): Judged[] {
  const decisions = usages.map((usage) => decide(usage, snapshot));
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
