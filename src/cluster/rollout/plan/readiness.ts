// The conditions for sending a pod to get a build: the build is delivered, and the pod's node has no older copy of
// the tag.
import { shorten } from '../../../base/oci/reference.js';
import type { NodeTag } from '../../nodes/images.js';
import type { DesiredImage, NodeSnapshot, PodImage, Snapshot, Tick } from '../snapshot.js';
import { keys, type Obstacle } from './steps.js';
import { compare, nodeOf, type Usage, usesOfCopies } from './usage.js';

/** An obstacle that waits for the step with this key. If that step's last attempt failed, the failure is its text. */
export function awaiting(key: string, text: string, snapshot: Snapshot): Obstacle {
  const failure = snapshot.failureOf(key);
  return failure ? { text: failure, failed: true } : { text };
}

export function deliveryObstacles(image: string, build: DesiredImage, snapshot: Snapshot): Obstacle[] {
  if (build.delivered) return [];
  return [
    { ...awaiting(keys.deliver(image, build.id), `delivering ${shorten(image)}`, snapshot), delivery: image },
  ];
}

/**
 * Compares a node's copy of a tag with the build. A copy that was imported is not outdated when the daemon's tag is
 * removed.
 */
export function freshnessOfCopy(
  held: NodeTag,
  build: DesiredImage,
  snapshot: Snapshot,
): ReturnType<typeof compare> {
  if (held.digests.length === 0) return 'outdated';
  return held.byHand && build.cause === 'removal' ? 'current' : compare(held.digests, build, snapshot);
}

/**
 * The tick that a node's listing must be newer than: the tag's last move, these pods' last image change, and any
 * `rollout` command.
 */
export function listingNeededAfter({ tag }: Usage, uses: PodImage[], { requests }: Snapshot): Tick {
  return [...uses, ...requests].reduce((latest, { seenAt }) => Math.max(latest, seenAt), tag?.seenAt ?? 0);
}

/**
 * A pull's lease that is older than this is ignored. If containerd crashes during a pull, the lease stays for a day.
 */
const LONGEST_PULL = 30 * 60_000;

export const pullsOn = ({ listing }: NodeSnapshot, { now }: Snapshot): number[] =>
  listing?.pulls.filter((start) => start > now - LONGEST_PULL) ?? [];

export const usesOn = (node: NodeSnapshot, uses: PodImage[], snapshot: Snapshot): PodImage[] =>
  uses.filter(({ pod }) => nodeOf(pod, snapshot) === node);

export function nodeObstacle(
  node: NodeSnapshot,
  usage: Usage,
  build: DesiredImage,
  snapshot: Snapshot,
): Obstacle | undefined {
  const { image, outdated, waiting, starting, workload } = usage;
  const listing = awaiting(keys.list(node.name), `reading the images of ${node.name}`, snapshot);
  if (node.readAt < listingNeededAfter(usage, usesOn(node, [...outdated, ...waiting], snapshot), snapshot))
    return listing;
  // A pull that began before this build could still put the older image back under the tag, so the restart waits for
  // it. It may be a pod's, or our own.
  const unstarted = [
    ...starting,
    ...workload.terminating.filter(({ name, status }) => name === image && !status?.imageID),
  ];
  if (
    pullsOn(node, snapshot).some((start) => start <= build.since) &&
    (usesOn(node, unstarted, snapshot).length > 0 || node.pulling?.has(usage.onNode))
  )
    return { text: `${node.name} is pulling an image` };
  return copyObstacle(node, usage, build, snapshot);
}

/** Waits for the node's old copy of the tag to be dropped or replaced. */
export function copyObstacle(
  node: NodeSnapshot,
  { image, onNode }: Usage,
  build: DesiredImage,
  snapshot: Snapshot,
): Obstacle | undefined {
  const held = node.listing?.tags.get(onNode);
  const freshness = held ? freshnessOfCopy(held, build, snapshot) : 'current';
  if (freshness === 'current') return undefined;
  const key = freshness === 'outdated' ? keys.nodeTag(node.name, onNode) : keys.identify(held!.digests[0]!);
  const obstacle = awaiting(key, `replacing the copy on ${node.name}`, snapshot);
  if (obstacle.failed) return { ...obstacle, needsAlways: node.refusesPullPods };
  const [delivery] = node.canDrop ? [] : deliveryObstacles(image, build, snapshot);
  return delivery?.failed ? delivery : obstacle;
}

/** A node that does not answer holds up only the workloads that run on it. */
export function restartObstacles(usage: Usage, build: DesiredImage, snapshot: Snapshot): Obstacle[] {
  const { image, host, workload, outdated, waiting, bypass } = usage;
  if (bypass) return [];
  const nodes = usesOfCopies(usage).length > 0 ? snapshot.nodes.filter((node) => node.routes(host)) : [];
  /** @guard nodes come before a restart */
  const ofNodes = nodes.flatMap((node) => {
    const obstacle = nodeObstacle(node, usage, build, snapshot);
    const runsThere = usesOn(node, workload.podImages, snapshot).length > 0;
    return obstacle && (runsThere || !(node.unresponsive || obstacle.failed)) ? obstacle : [];
  });
  const isNew = outdated.length + waiting.length > 0;
  return [...(isNew ? deliveryObstacles(image, build, snapshot) : []), ...ofNodes];
}
