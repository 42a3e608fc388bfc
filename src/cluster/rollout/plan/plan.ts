import type { Snapshot } from '../snapshot.js';
import { planNode } from './node-tags.js';
import { planRemovals } from './old-builds.js';
import { planRelease, planRestart } from './restart-action.js';
import { judge } from './restart-decision.js';
import { assess, type Assessment } from './states.js';
import { type Action, inspection, isBlocked, keys, type Lookup, type Step } from './steps.js';
import { compare, nodeOf, type Usage, usagesIn } from './usage.js';
import { planWaitingPods } from './waiting-pods.js';

export interface Plan {
  workloads: Assessment[];
  lookups: Lookup[];
  /** An action with `waitsFor` does not run now. It runs once a later plan lists it without. */
  actions: Action[];
}

function groupBy<Item, Key>(items: Item[], keyOf: (item: Item) => Key): Map<Key, Item[]> {
  const groups = new Map<Key, Item[]>();
  for (const item of items) {
    const key = keyOf(item);
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key)!.push(item);
  }
  return groups;
}

function planIdentifying({ workload, image, build, unidentified }: Usage, snapshot: Snapshot): Lookup[] {
  const ended = workload.ended.filter(
    ({ name, digest }) =>
      name === image && build && digest && compare([digest], build, snapshot) === 'unidentified',
  );
  return [...unidentified, ...ended].flatMap(({ pod, digest }) =>
    build && digest
      ? { do: 'identify', key: keys.identify(digest), digest, node: nodeOf(pod, snapshot)?.name }
      : [],
  );
}

/** A build is delivered when an action waits for that; and with `docker.prewarm`, when a pod is likely to ask. */
function planDeliveries(usages: Usage[], steps: Step[], snapshot: Snapshot): Action[] {
  const awaited = steps.flatMap((step) => ('waitsFor' in step ? (step.waitsFor ?? []) : []));
  const isExpected = ({ build, bypass, outdated, waiting, workload }: Usage): boolean =>
    snapshot.policy.prewarm &&
    !bypass &&
    !build?.publishes &&
    (outdated.length + waiting.length > 0 || workload.pods.length === 0);
  const images = [
    ...awaited.flatMap(({ delivery }) => delivery ?? []),
    ...usages.filter(isExpected).map(({ image }) => image),
  ];
  return [...new Set(images)].flatMap((image) => {
    const build = snapshot.tags.get(image)?.build;
    if (!build || build.delivered) return [];
    return { do: 'deliver', key: keys.deliver(image, build.id), image, reason: 'nodes will pull it' };
  });
}

/** Removals wait until the tag's rollouts have ended, so that they slow none, and meet no pod that is just starting. */
function planCleanUp(workloads: Assessment[], snapshot: Snapshot): Action[] {
  if (!snapshot.policy.refreshNodes || !snapshot.policy.removeOldBuilds) return [];
  const isUnderWay = (image: string): boolean =>
    workloads.some(({ status }) => status.image === image && status.state === 'updating');
  return planRemovals(snapshot).filter(({ image }) => !isUnderWay(image));
}

/** Each workload's state, and what to do next. The loop, `status`, `why`, the page and `rollout` all call this. */
export function plan(snapshot: Snapshot): Plan {
  const usages = judge(usagesIn(snapshot), snapshot);
  const live = usages.filter(({ workload }) => !workload.isOver);
  const usagesByName = groupBy(live, ({ onNode }) => onNode);
  const steps: Step[] = [
    ...snapshot.nodes.flatMap((node) => planNode(node, usagesByName, snapshot)),
    ...usages.flatMap(({ image, tag }) => (tag?.inspected === false ? inspection(image, tag) : [])),
    ...(snapshot.isShared && snapshot.api === 'watched' ? snapshot.workloads.flatMap(planRelease) : []),
  ];
  const workloads: Assessment[] = [];
  // While the watch is lost, no workload or pod is changed, since it may have opted out meanwhile.
  const trusted = snapshot.api === 'watched' ? usages : [];
  for (const own of groupBy(trusted, ({ workload }) => workload).values()) {
    const actions = [
      ...planRestart(own, snapshot),
      ...own.flatMap((usage) => planWaitingPods(usage, snapshot)),
    ];
    steps.push(...actions, ...own.flatMap((usage) => planIdentifying(usage, snapshot)));
    workloads.push(...own.flatMap((usage) => assess(usage, actions, snapshot) ?? []));
  }
  const all = [...planDeliveries(live, steps, snapshot), ...steps, ...planCleanUp(workloads, snapshot)];
  // Of the steps that share a key, one that can run now goes first.
  const unique = [...groupBy(all, ({ key }) => key).values()].map(
    (same) => same.find((step) => !isBlocked(step)) ?? same[0]!,
  );
  return {
    workloads,
    lookups: unique.filter((step): step is Lookup => !('reason' in step)),
    actions: unique.filter((step) => 'reason' in step),
  };
}
