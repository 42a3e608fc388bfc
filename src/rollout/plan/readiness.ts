// What must be true before a pod is sent to get a build: it is delivered, and the node has no older copy.
import type { NodeTag } from '../../cluster/node-images.js';
import { shorten } from '../../oci/reference.js';
import type { Build, NodeSnapshot, PodImage, Snapshot, Tick } from '../snapshot.js';
import { keys, type Obstacle } from './steps.js';
import { compare, nodeOf, type Usage } from './usage.js';

/** Waiting for the step with this key. If its last attempt failed, that is the better thing to say. */
export function awaiting(key: string, text: string, snapshot: Snapshot): Obstacle {
  const failure = snapshot.failureOf(key);
  return failure ? { text: failure, failed: true } : { text };
}

export function deliveryObstacles(image: string, build: Build, snapshot: Snapshot): Obstacle[] {
  if (build.delivered) return [];
  return [
    { ...awaiting(keys.deliver(image, build.id), `delivering ${shorten(image)}`, snapshot), delivery: image },
  ];
}

/** How a node's copy of a tag stands to the build. One that somebody put there stays when the daemon's tag goes. */
export function standingOfCopy(held: NodeTag, build: Build, snapshot: Snapshot): ReturnType<typeof compare> {
  return held.byHand && build.cause === 'removal' ? 'current' : compare(held.digests, build, snapshot);
}

/** A node's listing counts only if it is newer than the tag's move, these pods' images, and any request. */
export function listingNeededAfter({ tag }: Usage, uses: PodImage[], { requests }: Snapshot): Tick {
  return [...uses, ...requests].reduce((latest, { seenAt }) => Math.max(latest, seenAt), tag?.seenAt ?? 0);
}

/** A pull that containerd's crash cut short keeps its lease for a day, so an old one no longer counts. */
const LONGEST_PULL = 30 * 60_000;

export const pullsOn = ({ listing }: NodeSnapshot, { now }: Snapshot): number[] =>
  listing?.pulls.filter((start) => start > now - LONGEST_PULL) ?? [];

export const usesOn = (node: NodeSnapshot, uses: PodImage[], snapshot: Snapshot): PodImage[] =>
  uses.filter(({ pod }) => nodeOf(pod, snapshot) === node);

export function nodeObstacle(
  node: NodeSnapshot,
  usage: Usage,
  build: Build,
  snapshot: Snapshot,
): Obstacle | undefined {
  const { image, outdated, waiting, starting, workload } = usage;
  const listing = awaiting(keys.list(node.name), `reading the images of ${node.name}`, snapshot);
  if (node.readAt < listingNeededAfter(usage, usesOn(node, [...outdated, ...waiting], snapshot), snapshot))
    return listing;
  // A pull that began before this build would put the older one back under the tag.
  const unstarted = [
    ...starting,
    ...workload.terminating.filter(({ name, digest }) => name === image && !digest),
  ];
  if (
    pullsOn(node, snapshot).some((start) => start <= build.since) &&
    usesOn(node, unstarted, snapshot).length > 0
  )
    return { text: `${node.name} is pulling an image` };
  const held = node.listing?.tags.get(image);
  const standing = held ? standingOfCopy(held, build, snapshot) : 'current';
  if (standing === 'current') return undefined;
  const key = standing === 'outdated' ? keys.nodeTag(node.name, image) : keys.identify(held!.digests[0]!);
  return awaiting(key, `replacing the copy on ${node.name}`, snapshot);
}

/** A node that does not answer holds up only the workloads that run on it. */
export function restartObstacles(usage: Usage, build: Build, snapshot: Snapshot): Obstacle[] {
  const { image, registry, workload, outdated, waiting } = usage;
  const alwaysPulls = workload.references.every(
    ({ name, pullPolicy }) => name !== image || pullPolicy === 'Always',
  );
  const nodes = alwaysPulls ? [] : snapshot.nodes.filter((node) => node.routes(registry));
  const ofNodes = nodes.flatMap((node) => {
    const obstacle = nodeObstacle(node, usage, build, snapshot);
    const runsThere = usesOn(node, workload.podImages, snapshot).length > 0;
    return obstacle && (runsThere || !(node.unresponsive || obstacle.failed)) ? obstacle : [];
  });
  const isNew = outdated.length + waiting.length > 0;
  return [...(isNew ? deliveryObstacles(image, build, snapshot) : []), ...ofNodes];
}
