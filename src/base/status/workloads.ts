// This file also runs in the browser, as part of the status page, so it must import nothing.

/** The state of one workload with regard to one image that it uses. */
export interface WorkloadStatus {
  namespace: string;
  kind: string;
  name: string;
  image: string;
  state: 'current' | 'updating' | 'outdated' | 'crashing' | 'waiting';
  /** When the daemon's tag got the image that the workload is behind. */
  since?: string;
  /** All of its pods run the current build, and are ready. */
  ready: boolean;
  /** The current build crashes, can't start, or can't be rolled out. */
  failed: boolean;
  /** Why it is in this state. */
  detail?: string;
  /** The command that would get it onto the build. Where there is none, `detail` says what to change. */
  fix?: string;
  /** The daemon's image is the user's own, and not known to be just pulled. */
  built?: boolean;
  /** It runs a build that `docker rmi` has removed. Once its pods run another image, it is no longer listed. */
  removed?: boolean;
  /** For `waiting`: a pod can't start for another reason than its image, such as a missing secret or a quota. */
  blocked?: boolean;
  /** For `crashing`. */
  exitCode?: number;
  log?: string[];
  /**
   * The latest start of a container that has no probe. Kubernetes calls such a container ready even if it is about
   * to crash.
   */
  unprobedSince?: string;
}

export interface ClusterStatus {
  /** The cluster's name after its tool's, such as `k3d-dev`. */
  name: string;
  /** Set for a shared cluster, of which only this namespace is watched. */
  namespace?: string;
  nodes: { name: string; problem?: string }[];
  workloads: WorkloadStatus[];
  /** Why its workloads are not known. */
  problem?: string;
}

export const workloadName = ({
  namespace,
  kind,
  name,
}: Pick<WorkloadStatus, 'namespace' | 'kind' | 'name'>): string =>
  `${namespace}/${kind.toLowerCase()}/${name}`;

export function describeState({ state, since, detail, blocked }: WorkloadStatus): string {
  const named = state === 'waiting' && !blocked ? 'waiting for its image' : state;
  const text = since ? `${named} since ${new Date(since).toLocaleString()}` : named;
  return detail ? `${text}: ${detail}` : text;
}

const URGENCY = ['crashing', 'waiting', 'outdated', 'updating', 'current'];

export const mostUrgentFirst = (a: WorkloadStatus, b: WorkloadStatus): number =>
  URGENCY.indexOf(a.state) - URGENCY.indexOf(b.state);

export function describeNodes({ namespace, nodes, problem }: ClusterStatus): string {
  const names = namespace
    ? `namespace ${namespace}, through the gateway`
    : nodes.map((node) => (node.problem ? `${node.name} (${node.problem})` : node.name)).join(', ');
  return problem ? `${names}; workloads unknown: ${problem}` : names;
}
