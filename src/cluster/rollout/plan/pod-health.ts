import type { EndedRun } from '../../kubernetes/container-log.js';
import { type ContainerStatus, type Pod, statusesOf } from '../../kubernetes/objects.js';
import type { DesiredImage, PodImage } from '../snapshot.js';

export interface Crash {
  use: PodImage;
  exitCode: number;
  /** Such as `CrashLoopBackOff: exit code 3`. */
  text: string;
  run: EndedRun;
}

/** A container has stopped crashing once it has run this much longer than its last run did. */
const RECOVERED_AFTER = 10_000;
/** A container that ran this long before it exited is not in a crash loop. The kubelet uses the same limit. */
const LONG_RUN = 600_000;
const START_FAILURES =
  /^(CrashLoopBackOff|ErrImage|ImagePullBackOff|InvalidImageName|CreateContainer|RunContainerError)/;

export const isReady = ({ status }: Pod): boolean =>
  status.conditions.some(({ type, status }) => type === 'Ready' && status === 'True');

/** Whether any container of the pod has started. If so, its volumes may hold data. */
export function hasEverRun(pod: Pod): boolean {
  const ran = ({ imageID, restartCount, state, lastState }: ContainerStatus): boolean =>
    Boolean(imageID || restartCount || state.running || state.terminated || lastState.terminated);
  return (
    pod.status.phase !== 'Pending' || [...statusesOf(pod), ...pod.status.ephemeralContainerStatuses].some(ran)
  );
}

/** Whether any exit of this container is a crash. Init containers and those of Jobs may exit with code 0. */
function mustKeepRunning({ pod, list, item }: PodImage): boolean {
  if (list === 'volumes') return false;
  const own = pod.spec[list].find(({ name }) => name === item)?.restartPolicy;
  return (own ?? (list === 'containers' ? (pod.spec.restartPolicy ?? 'Always') : 'OnFailure')) === 'Always';
}

/** How a container that runs the build last died. Undefined if it has not, or has recovered since. */
export function crashOf(use: PodImage, build: Pick<DesiredImage, 'since'>, now: number): Crash | undefined {
  const { state, lastState } = use.status ?? {};
  const run = state?.terminated ?? lastState?.terminated;
  // The reason `Unknown` means that the container went down with its node, which is no crash.
  if (!run || (run.exitCode === 0 && !mustKeepRunning(use)) || run.reason?.endsWith('Unknown'))
    return undefined;
  const [startedAt, finished] = [Date.parse(run.startedAt ?? ''), Date.parse(run.finishedAt ?? '')];
  // A program that could not be started has no start time.
  const [started, lasted] = startedAt > 0 ? [startedAt, finished - startedAt] : [finished, 0];
  if (state?.running) {
    const age = now - Date.parse(state.running.startedAt ?? '');
    // A container that restarts in place may have run the old image last time. That exit says nothing about the
    // build. It may even have begun after the build, while the node still had the old tag.
    const wasOldImage = use.lastRunHadOtherImage || started + 1000 <= build.since;
    if (wasOldImage || lasted > LONG_RUN || age > lasted + RECOVERED_AFTER) return undefined;
  }
  const cause = run.reason === 'Error' || run.reason === 'Completed' ? undefined : run.reason;
  const parts = [
    state?.waiting?.reason,
    `exit code ${run.exitCode}`,
    cause,
    run.message?.trim().slice(0, 300),
  ];
  return {
    use,
    exitCode: run.exitCode,
    text: parts.filter(Boolean).join(': '),
    run: { started, finished, isPrevious: Boolean(state?.running) },
  };
}

export interface Trouble {
  text: string;
  /** Waiting is unlikely to help. */
  failed: boolean;
  /** Something keeps the pod from starting. */
  blocked: boolean;
  /** The pod does not exist. */
  isMissing?: boolean;
}

/** For a pod that Kubernetes would not create. A quota may only slow a rollout, but pod security will not relent. */
export const refusal = (message: string): Trouble => ({
  text: `its pod is refused: ${message.replace(/^.*? is forbidden: /, '')}`,
  failed: message.includes('violates PodSecurity'),
  blocked: true,
  isMissing: true,
});

/** Why a pod is not ready. Nothing, if it is. */
export function troubleOf(pod: Pod): Trouble | undefined {
  for (const { name, state, lastState } of statusesOf(pod)) {
    const { reason = '', message } = state.waiting ?? {};
    if (!START_FAILURES.test(reason)) continue;
    const exit = lastState.terminated && `exit code ${lastState.terminated.exitCode}`;
    const cause = [reason, exit ?? message].filter(Boolean).join(': ');
    return { text: `pod ${pod.metadata.name}, container ${name}: ${cause}`, failed: true, blocked: true };
  }
  if (isReady(pod)) return undefined;
  const { conditions, phase } = pod.status;
  const unmet = conditions.find(({ status, message }) => status !== 'True' && message);
  const blocked = unmet?.reason === 'Unschedulable';
  return { text: `pod ${pod.metadata.name}: ${unmet?.message ?? phase}`, failed: false, blocked };
}
