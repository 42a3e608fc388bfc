import { shorten } from '../../../base/oci/reference.js';
import type { WorkloadStatus } from '../../../base/status/workloads.js';
import type { DesiredImage, PodImage, Snapshot, Workload } from '../snapshot.js';
import { type Crash, crashOf, type Trouble, troubleOf } from './pod-health.js';
import { awaiting } from './readiness.js';
import type { Judged } from './restart-decision.js';
import { type Action, keys, mainObstacle, type Obstacle } from './steps.js';
import { compare } from './usage.js';

/** A workload's state, and the container whose log or events `Diagnosis` should fetch. */
export interface Assessment {
  usage: Judged;
  status: WorkloadStatus;
  crash?: Crash;
  waiting?: PodImage;
}

type Finding = Pick<WorkloadStatus, 'state'> &
  Partial<WorkloadStatus> &
  Pick<Assessment, 'crash'> & { stuck?: PodImage };

const ROLLING_KINDS = ['Deployment', 'StatefulSet', 'DaemonSet', 'ReplicaSet', 'ReplicationController'];

function missingPods({ kind, controller, pods }: Workload): Trouble | undefined {
  if (!controller || !ROLLING_KINDS.includes(kind)) return undefined;
  const { metadata, spec, status } = controller;
  const wanted = spec.replicas ?? status.desiredNumberScheduled ?? 0;
  const isBehind = (status.observedGeneration ?? 0) < metadata.generation || pods.length < wanted;
  return isBehind
    ? { text: `${pods.length} of ${wanted} pods exist`, failed: false, blocked: false }
    : undefined;
}

/**
 * Why some pod is not ready. Outdated pods are left out, since an old build's trouble says nothing about the new
 * one.
 */
function troubleIn({ workload, outdated }: Judged): Trouble | undefined {
  const old = new Set(outdated.map(({ pod }) => pod));
  const troubles = workload.pods.flatMap((pod) => (old.has(pod) ? [] : (troubleOf(pod) ?? [])));
  return troubles.find(({ blocked }) => blocked) ?? troubles[0] ?? missingPods(workload);
}

function crashIn(
  { workload, image, current }: Judged,
  build: DesiredImage,
  snapshot: Snapshot,
): Crash | undefined {
  const failed = workload.failed.filter(
    ({ name, digest }) => name === image && digest && compare([digest], build, snapshot) === 'current',
  );
  return [...current, ...failed].map((use) => crashOf(use, build, snapshot.now)).find(Boolean);
}

/** What an action is waiting for, or how it has failed. */
const progressOf = (action: Action, text: string, snapshot: Snapshot): Obstacle =>
  mainObstacle(action) ?? awaiting(action.key, text, snapshot);

const underWay = ({ text, failed }: Obstacle): Finding =>
  failed
    ? { state: 'outdated', failed, detail: text, fix: 'autoregistry doctor' }
    : { state: 'updating', detail: text };

/** `actions` are those for this workload and its pods. The first state that holds is the one shown. */
function find(usage: Judged, actions: Action[], snapshot: Snapshot): Finding {
  const { image, build, decision, waiting, unidentified, starting } = usage;
  const [stuck] = waiting;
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
  if (decision?.do === 'leave') return { state: 'outdated', detail: decision.reason, fix: decision.fix };
  if (unidentified[0]?.digest)
    return underWay(
      awaiting(keys.identify(unidentified[0].digest), 'comparing its image with the build', snapshot),
    );
  const trouble = troubleIn(usage);
  const { text: detail, failed = false } = trouble ?? {};
  if ((decision || starting.length > 0) && trouble?.blocked)
    return { state: 'waiting', blocked: true, failed, detail };
  if (decision || starting.length > 0)
    return { state: 'updating', failed, detail: detail ?? 'old pods are still running' };
  return { state: 'current', ready: !trouble, failed, detail };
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
  const { workload, image, tag, build, outdated, waiting } = usage;
  const isUnconcerned = build ? build.cause === 'removal' && outdated.length === 0 : tag?.inspected !== false;
  if (isUnconcerned && waiting.length === 0) return undefined;
  const { crash, stuck, ...finding } = find(usage, actions, snapshot);
  // A Job or a pod that has ended is listed only if the current build made it fail.
  if (workload.pods.length === 0 && !crash && (workload.kind === 'Job' || !workload.template))
    return undefined;
  const { namespace, kind, name } = workload;
  const since = finding.state === 'outdated' && build ? new Date(build.since).toISOString() : undefined;
  const status = { namespace, kind, name, image, since, ready: false, failed: false, ...finding };
  return {
    usage,
    crash,
    waiting: stuck,
    status: {
      ...status,
      removed: build?.cause === 'removal' || undefined,
      unprobedSince: startOfUnprobed(usage),
    },
  };
}
