// Also runs in the browser.

/** How one workload stands to one image. */
export interface WorkloadStatus {
  namespace: string;
  kind: string;
  name: string;
  image: string;
  state: 'current' | 'updating' | 'outdated' | 'crashing' | 'waiting';
  /** When the tag moved on. */
  since?: string;
  /** All of its pods run the current build, and are ready. */
  ready: boolean;
  /** The current build crashes, can't start, or can't be rolled out. */
  failed: boolean;
  /** Why it is in this state. */
  detail?: string;
  /** For `outdated`: the command that would change that. */
  fix?: string;
  /** It runs a build that `docker rmi` has removed. Once it has left that, it is no longer listed. */
  removed?: boolean;
  /** For `waiting`: what a pod lacks is not its image. */
  blocked?: boolean;
  /** For `crashing`. */
  exitCode?: number;
  log?: string[];
  /** When the last of its containers that have no probe started. Such a one is ready even if it is about to die. */
  unprobedSince?: string;
}

export interface ClusterStatus {
  /** With its tool's name, such as `k3d-dev`. */
  name: string;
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

export function describeNodes({ nodes, problem }: ClusterStatus): string {
  const names = nodes.map((node) => (node.problem ? `${node.name} (${node.problem})` : node.name)).join(', ');
  return problem ? `${names}; workloads unknown: ${problem}` : names;
}
