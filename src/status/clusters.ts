// Also runs in the browser.

/** How one workload stands to one image. */
export interface WorkloadStatus {
  namespace: string;
  kind: string;
  name: string;
  image: string;
  state: 'current' | 'outdated' | 'waiting';
  /** When the tag moved on. */
  since?: string;
  /** All of its pods run the current build, and are ready. */
  ready: boolean;
  /** A pod of the current build crashes or can't start. */
  failed: boolean;
  detail?: string;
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

export function describeState({ state, since, detail }: WorkloadStatus): string {
  const text =
    state === 'waiting'
      ? 'waiting for its image'
      : since
        ? `outdated since ${new Date(since).toLocaleString()}`
        : state;
  return detail ? `${text}: ${detail}` : text;
}

export function describeNodes({ nodes, problem }: ClusterStatus): string {
  const names = nodes.map((node) => (node.problem ? `${node.name} (${node.problem})` : node.name)).join(', ');
  return problem ? `${names}; workloads unknown: ${problem}` : names;
}
