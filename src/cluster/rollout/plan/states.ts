import { shorten } from '../../../base/oci/reference.js';
import type { WorkloadStatus } from '../../../base/status/workloads.js';
import {
  creationFailure,
  isBehind,
  podsOfOldTemplates,
  REPLACING_KINDS,
  wantedPods,
} from '../../kubernetes/controller-progress.js';
import type { DesiredImage, PodImage, Snapshot, Workload } from '../snapshot.js';
import { pullAlwaysAdvice, rolloutCommand } from './advice.js';
import { type Crash, crashOf, refusal, type Trouble, troubleOf } from './pod-health.js';
import { awaiting, copyObstacle, usesOn } from './readiness.js';
import { maySetPullPolicy } from './restart-action.js';
import type { Judged } from './restart-decision.js';
import { type Action, keys, mainObstacle, type Obstacle } from './steps.js';
import { type Advice, compare, usesOfCopies } from './usage.js';

/** A workload's state, and what `Diagnosis` should fetch a log or events for. */
export interface Assessment {
  usage: Judged;
  status: WorkloadStatus;
  crash?: Crash;
  waiting?: PodImage;
  /** It waits for a pod that has not been created. */
  lacksPod?: boolean;
}

type Finding = Pick<WorkloadStatus, 'state'> &
  Partial<WorkloadStatus> &
  Pick<Assessment, 'crash' | 'lacksPod'> & { stuck?: PodImage };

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
  return isShort ? missing(`${pods.length} of ${wanted} pods exist`) : undefined;
}

/**
 * Why some pod is not ready. Outdated pods are left out, since an old build's trouble says nothing about the new
 * one.
 */
function troubleIn({ workload, outdated, lagging }: Judged): Trouble | undefined {
  const old = new Set([...outdated.map(({ pod }) => pod), ...lagging]);
  const troubles = workload.pods.flatMap((pod) => (old.has(pod) ? [] : (troubleOf(pod) ?? [])));
  const all = troubles.concat(missingPods(workload) ?? []);
  return all.find(({ blocked }) => blocked) ?? all[0];
}

function crashIn(
  { workload, image, current }: Judged,
  build: DesiredImage,
  snapshot: Snapshot,
): Crash | undefined {
  const failed = workload.ended.filter(
    ({ pod, name, digest }) =>
      pod.status.phase === 'Failed' &&
      name === image &&
      digest &&
      compare([digest], build, snapshot) === 'current',
  );
  return [...current, ...failed].map((use) => crashOf(use, build, snapshot.now)).find(Boolean);
}

/** What an action is waiting for, or how it has failed. */
const progressOf = (action: Action, text: string, snapshot: Snapshot): Obstacle =>
  mainObstacle(action) ?? awaiting(action.key, text, snapshot);

const underWay = ({ text, failed, needsAlways }: Obstacle): Finding =>
  failed
    ? { state: 'outdated', failed, detail: text, fix: needsAlways ? undefined : 'autoregistry doctor' }
    : { state: 'updating', detail: text };

const outdated = ({ reason, fix }: Advice): Finding => ({ state: 'outdated', detail: reason, fix });

/** What keeps an old copy of the tag on a node, where the workload's next pod would start from it. */
function oldCopyObstacle(usage: Judged, build: DesiredImage, snapshot: Snapshot): Obstacle | undefined {
  const { host, workload, bypass } = usage;
  if (bypass || usesOfCopies(usage).length === 0) return undefined;
  const obstacles = snapshot.nodes
    .filter((node) => node.routes(host) && !node.unresponsive)
    .filter((node) => workload.pods.length === 0 || usesOn(node, workload.podImages, snapshot).length > 0)
    .flatMap((node) => copyObstacle(node, usage, build, snapshot) ?? []);
  if (!snapshot.policy.refreshNodes && (obstacles.length > 0 || workload.pods.length > 0))
    return {
      text: 'cluster.refreshNodes is off, so nodes keep their older copy',
      failed: true,
      needsAlways: true,
    };
  return obstacles.find(({ failed }) => failed) ?? obstacles[0];
}

/** A command that replaces pods is no use while their node would give the new ones the same image. */
function leftBehind(usage: Judged, advice: Advice, build: DesiredImage, snapshot: Snapshot): Finding {
  const obstacle = oldCopyObstacle(usage, build, snapshot);
  const getsPast =
    advice.fix === rolloutCommand(usage.image) && (!snapshot.isShared || maySetPullPolicy(usage));
  if (!obstacle?.needsAlways || getsPast) return outdated(advice);
  return outdated(pullAlwaysAdvice(usage, `${advice.reason}, and ${obstacle.text}`));
}

/** An old pod that is shutting down may still answer requests, or take work from a queue. */
function stoppingPod(
  { workload, image }: Judged,
  build: DesiredImage,
  snapshot: Snapshot,
): string | undefined {
  const hasBuild = ({ name, digest }: PodImage): boolean =>
    name === image && digest !== undefined && compare([digest], build, snapshot) === 'current';
  return workload.terminating.find(
    ({ pod, status }) =>
      status?.state.running &&
      snapshot.now < Date.parse(pod.metadata.deletionTimestamp!) + STOP_OVERDUE &&
      !workload.terminating.some((other) => other.pod === pod && hasBuild(other)),
  )?.pod.metadata.name;
}

/** `actions` are those for this workload and its pods. The first state that holds is the one shown. */
function find(usage: Judged, actions: Action[], snapshot: Snapshot): Finding {
  const { workload, image, build, bypass, decision, waiting, unidentified, starting } = usage;
  const [stuck] = waiting;
  if (stuck && bypass) return { ...outdated(bypass), state: 'waiting', failed: true };
  if (stuck) {
    const help = actions.find(({ key }) => key === keys.pod(stuck.pod));
    const progress = help && progressOf(help, 'starting its pod', snapshot);
    if (progress && !progress.failed) return { state: 'updating', detail: progress.text };
    return {
      state: 'waiting',
      failed: true,
      detail: progress?.text ?? stuck.pullError,
      stuck: progress ? undefined : stuck,
    };
  }
  if (!build) return underWay(awaiting(keys.inspect(image), `inspecting ${shorten(image)}`, snapshot));
  const action = actions.find((candidate) => candidate.do === 'restart' || candidate.do === 'delete');
  if (action && decision) return underWay(progressOf(action, 'restarting', snapshot));

  const crash = crashIn(usage, build, snapshot);
  if (crash) {
    const detail = `pod ${crash.use.pod.metadata.name}, container ${crash.use.item}: ${crash.text}`;
    return { state: 'crashing', failed: true, detail, exitCode: crash.exitCode, crash };
  }
  if (decision?.do === 'leave') return leftBehind(usage, decision, build, snapshot);
  if (unidentified[0]?.digest)
    return underWay(
      awaiting(keys.identify(unidentified[0].digest), 'comparing its image with the build', snapshot),
    );
  const trouble = troubleIn(usage);
  const { text: detail, failed = false } = trouble ?? {};
  const isUnderWay = decision ?? trouble?.isMissing ?? starting.length > 0;
  if (isUnderWay && trouble?.blocked) return { state: 'waiting', blocked: true, failed, detail };
  if (isUnderWay) {
    const lacksPod = starting.length === 0 && (trouble?.isMissing ?? !trouble);
    return { state: 'updating', failed, detail: detail ?? 'old pods are still running', lacksPod };
  }
  const oldCopy = workload.pods.length === 0 && oldCopyObstacle(usage, build, snapshot);
  if (oldCopy && oldCopy.needsAlways)
    return { ...outdated(pullAlwaysAdvice(usage, oldCopy.text)), failed: true };
  if (oldCopy) return underWay(oldCopy);
  const stopping = trouble ? undefined : stoppingPod(usage, build, snapshot);
  return {
    state: 'current',
    ready: !trouble && !stopping,
    failed,
    detail: stopping ? `old pod ${stopping} is still stopping` : detail,
  };
}

/** The latest start of a container that has no probe. `rollout --wait` has to watch such a container for a while. */
function startOfUnprobed({ current }: Judged): string | undefined {
  const isProbed = ({ pod, item }: PodImage): boolean =>
    [...pod.spec.containers, ...pod.spec.initContainers].some(
      ({ name, readinessProbe, startupProbe }) => name === item && (readinessProbe ?? startupProbe),
    );
  return current
    .flatMap((use) => (isProbed(use) ? [] : (use.status?.state.running?.startedAt ?? [])))
    .sort()
    .at(-1);
}

/** Gives a workload's state for one tag. Undefined if the daemon's tags make no difference to it. */
export function assess(usage: Judged, actions: Action[], snapshot: Snapshot): Assessment | undefined {
  const { workload, image, tag, build, waiting } = usage;
  const isUnconcerned = build
    ? build.cause === 'removal' && usage.outdated.length === 0
    : tag?.inspected !== false;
  if (isUnconcerned && waiting.length === 0) return undefined;
  const { crash, stuck, lacksPod, ...finding } = find(usage, actions, snapshot);
  // A Job or a pod that has ended is listed only if the current build made it fail.
  if (workload.isOver && !crash) return undefined;
  const { namespace, kind, name } = workload;
  const since = finding.state === 'outdated' && build ? new Date(build.since).toISOString() : undefined;
  const status = { namespace, kind, name, image, since, ready: false, failed: false, ...finding };
  return {
    usage,
    crash,
    waiting: stuck,
    lacksPod,
    status: {
      ...status,
      built: build?.cause === 'user' || build?.cause === 'unknown' || undefined,
      removed: build?.cause === 'removal' || undefined,
      unprobedSince: startOfUnprobed(usage),
    },
  };
}
