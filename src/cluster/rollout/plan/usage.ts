import type { Digest } from '../../../base/oci/digest.js';
import { type Pod, statusesOf } from '../../kubernetes/objects.js';
import type { DaemonTag, DesiredImage, NodeSnapshot, PodImage, Snapshot, Workload } from '../snapshot.js';

/** One workload's use of one tag. Each of its containers that names the tag is in one of the five lists below. */
export interface Usage {
  workload: Workload;
  image: string;
  registry: string;
  /** Absent where the daemon has never had the tag, or no node pulls it through the proxy. */
  tag?: DaemonTag;
  build?: DesiredImage;
  current: PodImage[];
  outdated: PodImage[];
  waiting: PodImage[];
  starting: PodImage[];
  /** They run an image that has yet to be compared with the build. */
  unidentified: PodImage[];
}

type Freshness = 'current' | 'outdated' | 'unidentified';

/** Kubernetes gives times in whole seconds, so this is true only if rounding can't be the reason. */
const isBefore = (time: string | undefined, { since }: DesiredImage): boolean =>
  Date.parse(time ?? '') + 1000 <= since;

/** An image has many digests: of its index, its manifest and its config. Two images are the same if they share one. */
export function compare(digests: Digest[], build: DesiredImage, snapshot: Snapshot): Freshness {
  const shares = (ours: Digest[], theirs: Digest[]): boolean =>
    theirs.some((digest) => ours.includes(digest));
  if (shares(build.digests, digests)) return 'current';
  const parts = snapshot.partsOf(digests[0]!);
  if (!parts) return 'unidentified';
  const all = [...digests, ...parts];
  return shares(build.digests, all) || (build.removed && !shares(build.removed, all))
    ? 'current'
    : 'outdated';
}

/**
 * A volume is outdated if a container of its pod started before the build. A later start proves nothing, since the
 * image is pulled first, so then its `digest` decides. That is no help after a removal, which leaves a tag its last id.
 */
function freshnessOfVolume(
  { pod, digest }: PodImage,
  build: DesiredImage,
  snapshot: Snapshot,
): Freshness | 'starting' {
  const starts = statusesOf(pod).flatMap(({ state }) => (state.running ?? state.terminated)?.startedAt ?? []);
  if (starts.length === 0) return 'starting';
  if (starts.some((time) => isBefore(time, build))) return 'outdated';
  return digest && build.cause !== 'removal' ? compare([digest], build, snapshot) : 'current';
}

function freshnessOf(
  use: PodImage,
  build: DesiredImage | undefined,
  snapshot: Snapshot,
): Freshness | 'waiting' | 'starting' {
  if (use.pullError) return 'waiting';
  if (!build) return 'unidentified';
  if (use.list === 'volumes') return freshnessOfVolume(use, build, snapshot);
  return use.digest ? compare([use.digest], build, snapshot) : 'starting';
}

/** Lists each workload that uses one of the daemon's tags, or waits for an image. */
export function usagesIn(snapshot: Snapshot): Usage[] {
  const usages: Usage[] = [];
  for (const workload of snapshot.workloads) {
    const { references, podImages } = workload;
    for (const [index, { name: image, registry }] of references.entries()) {
      const isDaemons =
        snapshot.tags.has(image) &&
        (snapshot.isShared || snapshot.nodes.some((node) => node.routes(registry)));
      if (!isDaemons && !podImages.some(({ name, pullError }) => pullError && name === image)) continue;
      if (references.findIndex(({ name }) => name === image) < index) continue;
      const tag = isDaemons ? snapshot.tags.get(image) : undefined;
      const lists = { current: [], outdated: [], waiting: [], starting: [], unidentified: [] };
      const usage: Usage = { workload, image, registry, tag, build: tag?.build, ...lists };
      for (const use of podImages)
        if (use.name === image) usage[freshnessOf(use, tag?.build, snapshot)].push(use);
      usages.push(usage);
    }
  }
  return usages;
}

/**
 * The node that a pod runs on. Kubernetes knows a node by its container's name, unless the user has named it
 * otherwise.
 */
export function nodeOf({ spec }: Pod, { nodes }: Snapshot): NodeSnapshot | undefined {
  if (!spec.nodeName) return undefined;
  return nodes.length === 1 ? nodes[0] : nodes.find(({ name }) => name === spec.nodeName);
}
