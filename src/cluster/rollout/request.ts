// While `autoregistry rollout` runs, its request is part of the snapshot. The usual plan then restarts what it asks
// for.
import { workloadName, type WorkloadStatus } from '../../base/status/workloads.js';
import { describePlanned, subjectOf } from './apply/descriptions.js';
import { nextTick } from './observe/tick.js';
import { type Plan, plan } from './plan/plan.js';
import { concerns } from './plan/restart-decision.js';
import { restartOf } from './plan/restart-marks.js';
import type { Assessment } from './plan/states.js';
import { type Action, imagesOf, isBlocked, keys, mainObstacle, type Step } from './plan/steps.js';
import { runsBuild } from './plan/usage.js';
import type { Reconciler } from './reconciler.js';
import type { NodeSnapshot, PodImage, RolloutRequest, Snapshot } from './snapshot.js';

export interface RolloutOrder {
  /** A full name, like `docker.io/library/myapp:dev`. */
  image?: string;
  dryRun?: boolean;
}

export interface PlannedAction {
  action: Action['do'];
  text: string;
  reason: string;
}

export interface RolloutResult {
  cluster: string;
  /** `restarted` also holds for a restart that the build itself has caused, and that has not ended. */
  workloads: (WorkloadStatus & { restarted: boolean })[];
  /** The Jobs and pods that have run the named image's build to a good end. */
  completed?: string[];
  /** What a dry run would have done. */
  actions: PlannedAction[];
  problems: string[];
}

type Answer = Pick<RolloutResult, 'actions' | 'problems' | 'completed'> & {
  workloads: (Assessment & { restarted: boolean })[];
};

/** An unresponsive node is not waited for. */
function haveRun(steps: Step[], nodes: NodeSnapshot[], { queue }: Reconciler): boolean {
  const silent = nodes.filter(({ unresponsive }) => unresponsive);
  return steps.every(
    (step) => queue.hasRun(step.key) || ('node' in step && silent.some(({ name }) => name === step.node)),
  );
}

/** Whether the plan has the facts that it needs. A running pull is not waited for. */
const lookupsAreDone = ({ lookups }: Plan, reconciler: Reconciler): boolean =>
  haveRun(lookups, reconciler.observe().nodes, reconciler);

/**
 * Whether, beyond that, no node has an old copy that is about to go. A pod that is created then gets the build. Only a
 * `request` also waits for the build's delivery.
 */
export function nodesAreSettled(planned: Plan, reconciler: Reconciler, request?: RolloutRequest): boolean {
  const { nodes } = reconciler.observe();
  const replacesCopy = (action: Action): boolean =>
    (action.do === 'drop' || action.do === 'pull') &&
    (request ? !mainObstacle(action)?.failed : !isBlocked(action)) &&
    nodes.some(({ name, listing }) => name === action.node && listing?.tags.has(action.image));
  const replacements = planned.actions.filter(
    (action) => isAbout(request ?? {}, action) && replacesCopy(action),
  );
  return haveRun([...planned.lookups, ...replacements], nodes, reconciler);
}

const isAbout = ({ image }: RolloutOrder, step: Step): boolean => !image || imagesOf(step).includes(image);

function failureOf(step: Step, { queue }: Reconciler): string | undefined {
  const obstacle = 'reason' in step ? mainObstacle(step) : undefined;
  return obstacle?.failed ? obstacle.text : queue.failureOf(step.key)?.text;
}

function isRestarting({ usage, status }: Assessment, snapshot: Snapshot): boolean {
  const { workload, image, build } = usage;
  const restart = build && restartOf(workload, image, build, snapshot);
  const hasEnded = status.ready || status.failed || status.state === 'outdated';
  return !hasEnded && restart !== undefined && restart !== 'none';
}

function completedWith(image: string, snapshot: Snapshot): string[] {
  const build = snapshot.tags.get(image)?.build;
  const ranBuild = (use: PodImage): boolean =>
    use.pod.status.phase === 'Succeeded' && build !== undefined && runsBuild(use, image, build, snapshot);
  return snapshot.workloads.filter(({ ended }) => ended.some(ranBuild)).map(workloadName);
}

function answerFrom(
  planned: Plan,
  request: RolloutRequest,
  reconciler: Reconciler,
  restarted: Set<string>,
): Answer {
  const [{ daemon, watch }, snapshot] = [reconciler.cluster, reconciler.observe()];
  const unknown =
    daemon.problem ?? (watch.api ? undefined : `Kubernetes: ${watch.problem?.text ?? 'no answer'}`);
  const failures = [...planned.lookups.filter((step) => step.do === 'inspect'), ...restartsIn(planned)]
    .filter((step) => isAbout(request, step) && failureOf(step, reconciler))
    .map((step) => `${subjectOf(step)}: ${failureOf(step, reconciler)}`);
  return {
    workloads: planned.workloads
      .filter(({ usage }) => (usage.build ?? request.image) && concerns(request, usage))
      .map((assessment) => ({
        ...assessment,
        restarted:
          restarted.has(keys.restart(assessment.usage.workload)) || isRestarting(assessment, snapshot),
      })),
    completed: request.image ? completedWith(request.image, snapshot) : undefined,
    actions: [],
    problems: unknown ? [unknown] : failures,
  };
}

const restartsIn = ({ actions }: Plan): Action[] => actions.filter((action) => action.do === 'restart');

async function dryRun(reconciler: Reconciler, request: RolloutRequest, signal: AbortSignal): Promise<Answer> {
  await reconciler.until((planned) => lookupsAreDone(planned, reconciler), signal);
  const planned = plan(reconciler.observe([request]));
  const actions = planned.actions
    .filter((action) => isAbout(request, action))
    .map((action) => ({ action: action.do, text: describePlanned(action), reason: action.reason }));
  return { ...answerFrom(planned, request, reconciler, new Set()), actions };
}

/** Resolves when nodes have lost their old copies, and each restart that the command asks for is sent or has failed. */
export async function answerRequest(
  reconciler: Reconciler,
  order: RolloutOrder,
  signal: AbortSignal,
): Promise<Answer> {
  const request = { image: order.image, seenAt: nextTick() };
  if (order.dryRun) return dryRun(reconciler, request, signal);
  const restarted = new Set<string>();
  const note = ({ key }: Action): void => void restarted.add(key);
  const isSettled = (planned: Plan): boolean =>
    nodesAreSettled(planned, reconciler, request) &&
    restartsIn(planned).every((action) => !isAbout(request, action) || failureOf(action, reconciler));
  reconciler.queue.retryAll();
  reconciler.requests.add(request);
  reconciler.on('acted', note);
  try {
    return answerFrom(await reconciler.until(isSettled, signal), request, reconciler, restarted);
  } finally {
    reconciler.off('acted', note);
    reconciler.requests.delete(request);
    reconciler.lookAgain();
  }
}
