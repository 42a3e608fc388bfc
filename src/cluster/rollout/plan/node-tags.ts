// Under `IfNotPresent` a node never asks again for a tag that it has. So a copy that a pull would no longer give is
// dropped, at once and whatever else is under way. Where pods may never pull, the new build is pulled over it.
import { inFull, shorten } from '../../../base/oci/reference.js';
import type { DesiredImage, NodeSnapshot, PodImage, Snapshot } from '../snapshot.js';
import { deliveryObstacles, freshnessOfCopy, listingNeededAfter, pullsOn, usesOn } from './readiness.js';
import type { Judged } from './restart-decision.js';
import { type Action, inspection, keys, type Lookup, type Step } from './steps.js';
import { hostOf } from './usage.js';

const needsNodesCopy = ({ pullPolicy }: Pick<PodImage, 'pullPolicy'>): boolean => pullPolicy !== 'Always';

/**
 * The pods on a node that are waiting for this tag. With `cluster.rollout: off`, only containers that have run
 * before count.
 */
function waitingOn(node: NodeSnapshot, usages: Judged[], snapshot: Snapshot): PodImage[] {
  const waiting = usesOn(
    node,
    usages.flatMap((usage) => usage.waiting),
    snapshot,
  ).filter(needsNodesCopy);
  return snapshot.policy.rollout === 'off' ? waiting.filter(({ digest }) => digest) : waiting;
}

function planTag(
  node: NodeSnapshot,
  onNode: string,
  build: DesiredImage,
  usages: Judged[],
  snapshot: Snapshot,
): Step[] {
  const { policy } = snapshot;
  const [image, held] = [inFull(onNode), node.listing?.tags.get(onNode)];
  const base = { key: keys.nodeTag(node.name, onNode), version: build.id, node: node.name, image: onNode };
  const pull = (reason: string): Action => ({
    ...base,
    do: 'pull',
    build,
    reason,
    waitsFor: deliveryObstacles(image, build, snapshot),
  });
  const waiting = waitingOn(node, usages, snapshot);
  // A container that has run before now can't restart: the old tag is dropped, and the build can't be pulled.
  const supplyFails =
    deliveryObstacles(image, build, snapshot)[0]?.failed ?? snapshot.failureOf(base.key) !== undefined;
  const stranded = supplyFails ? waiting.find(({ status }) => status?.imageID) : undefined;

  if (!held) {
    const staying = usesOn(
      node,
      usages.flatMap((usage) => (usage.isReplacing ? [] : usage.outdated)),
      snapshot,
    );
    if (stranded && node.canDrop) {
      const reason = `pod ${stranded.pod.metadata.name} cannot get the new build, and has no image to start from`;
      const restore = { key: keys.restore(node.name, onNode), source: stranded.status!.imageID!, reason };
      return [pull(reason), { ...base, ...restore, do: 'restore' }];
    }
    if (waiting.length > 0) return [pull(`pod ${waiting[0]!.pod.metadata.name} waits for it`)];
    const keeper = policy.refreshNodes && policy.prewarm && !build.publishes && staying.find(needsNodesCopy);
    return keeper ? [pull(`pod ${keeper.pod.metadata.name} needs an image to restart from`)] : [];
  }

  if (!policy.refreshNodes && waiting.length === 0 && !usages.some(({ isReplacing }) => isReplacing))
    return [];
  const freshness = freshnessOfCopy(held, build, snapshot);
  const digest = held.digests[0]!;
  if (freshness === 'unidentified')
    return [{ do: 'identify', key: keys.identify(digest), digest, node: node.name }];
  if (freshness === 'current') return [];
  const reason =
    build.cause === 'removal'
      ? `that build of ${shorten(image)} was removed`
      : `the daemon has another ${shorten(image)}`;
  /** @guard `Never` keeps a tag */
  const neverPulls = usages.some(({ workload }) =>
    [...workload.references, ...workload.podImages].some(
      (use) => use.onNode === onNode && use.pullPolicy === 'Never',
    ),
  );
  if (held.byHand || !node.canDrop || neverPulls || stranded) return [pull(reason)];
  // No tag is dropped before the workloads are listed, since one of them may have `imagePullPolicy: Never`.
  const waitsFor = snapshot.api === 'connecting' ? [{ text: 'connecting to Kubernetes' }] : [];
  return [{ ...base, do: 'drop', reason, waitsFor }];
}

/**
 * A node's images are listed again after a tag has moved, after one of its pods has started an old image, and while
 * it is pulling.
 */
function planListing(node: NodeSnapshot, usages: Judged[], snapshot: Snapshot): Lookup[] {
  const { policy, tags } = snapshot;
  let neededAfter = 0;
  if (policy.refreshNodes)
    for (const { seenAt } of tags.values()) neededAfter = Math.max(neededAfter, seenAt);
  for (const usage of usages) {
    const uses = usesOn(node, [...usage.outdated, ...usage.waiting], snapshot);
    if (
      usage.build &&
      (usage.isReplacing ||
        usage.workload.pods.length === 0 ||
        (uses.length > 0 && (policy.refreshNodes || usage.waiting.length > 0)))
    )
      neededAfter = Math.max(neededAfter, listingNeededAfter(usage, uses, snapshot));
  }
  const isDue = node.readAt < neededAfter || (neededAfter > 0 && pullsOn(node, snapshot).length > 0);
  return isDue ? [{ do: 'list', key: keys.list(node.name), version: neededAfter, node: node.name }] : [];
}

/** `usages` are by the name that nodes have for the tag. */
export function planNode(node: NodeSnapshot, usages: Map<string, Judged[]>, snapshot: Snapshot): Step[] {
  const names = [...new Set([...(node.listing?.tags.keys() ?? []), ...usages.keys()])].filter(
    (name) => snapshot.tags.has(inFull(name)) && node.routes(hostOf(name)),
  );
  const steps = names.flatMap((name): Step[] => {
    const tag = snapshot.tags.get(inFull(name))!;
    if (!tag.inspected) return [inspection(inFull(name), tag)];
    // A listing from before the tag moved is not acted on: the node may have pulled the new build since.
    if (!tag.build || tag.build.isUnintercepted || node.readAt <= tag.seenAt) return [];
    return planTag(node, name, tag.build, usages.get(name) ?? [], snapshot);
  });
  return [
    ...planListing(
      node,
      names.flatMap((name) => usages.get(name) ?? []),
      snapshot,
    ),
    ...steps,
  ];
}
