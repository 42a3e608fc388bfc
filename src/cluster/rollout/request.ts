// While `autoregistry rollout` runs, its request is part of the snapshot. The usual plan then restarts what it asks
// for.
import type { WorkloadStatus } from '../../base/status/workloads.js';
import { describePlanned, subjectOf } from './apply/descriptions.js';
import { nextTick } from './observe/tick.js';
import { type Plan, plan } from './plan/plan.js';
import { concerns } from './plan/restart-decision.js';
import type { Assessment } from './plan/states.js';
import { type Action, keys, mainObstacle, type Step } from './plan/steps.js';
import type { Reconciler } from './reconciler.js';
import type { RolloutRequest } from './snapshot.js';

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
  workloads: (WorkloadStatus & { restarted: boolean })[];
  /** What a dry run would have done. */
  actions: PlannedAction[];
  problems: string[];
}

type Answer = Pick<RolloutResult, 'actions' | 'problems'> & {
  workloads: (Assessment & { restarted: boolean })[];
};

/**
 * Whether the plan has the facts that it needs. An unresponsive node is not waited for, and neither is a running
 * pull.
 */
export function lookupsAreDone({ lookups }: Plan, reconciler: Reconciler): boolean {
  const silent = reconciler.observe().nodes.filter(({ unresponsive }) => unresponsive);
  return lookups.every(
    (lookup) =>
      reconciler.queue.hasRun(lookup.key) ||
      ('node' in lookup && silent.some(({ name }) => name === lookup.node)),
  );
}

function imagesOf(step: Step): string[] {
  if ('images' in step) return step.images;
  return 'image' in step ? [step.image] : 'use' in step ? [step.use.name] : [];
}

const isAbout = ({ image }: RolloutRequest, step: Step): boolean => !image || imagesOf(step).includes(image);

function failureOf(step: Step, { queue }: Reconciler): string | undefined {
  const obstacle = 'reason' in step ? mainObstacle(step) : undefined;
  return obstacle?.failed ? obstacle.text : queue.failureOf(step.key)?.text;
}

function answerFrom(
  planned: Plan,
  request: RolloutRequest,
  reconciler: Reconciler,
  restarted: Set<string>,
): Answer {
  const { daemon, watch } = reconciler.cluster;
  const unknown =
    daemon.problem ?? (watch.api ? undefined : `Kubernetes: ${watch.problem?.text ?? 'no answer'}`);
  const failures = [...planned.lookups.filter((step) => step.do === 'inspect'), ...restartsIn(planned)]
    .filter((step) => isAbout(request, step) && failureOf(step, reconciler))
    .map((step) => `${subjectOf(step)}: ${failureOf(step, reconciler)}`);
  return {
    workloads: planned.workloads
      .filter(({ usage }) => usage.build && concerns(request, usage))
      .map((assessment) => ({
        ...assessment,
        restarted: restarted.has(keys.restart(assessment.usage.workload)),
      })),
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

/** Resolves when each restart that the command asks for has been sent, or has failed. */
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
    lookupsAreDone(planned, reconciler) &&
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
