import { shorten } from '../oci/reference.js';
import {
  type ClusterStatus,
  describeNodes,
  describeState,
  mostUrgentFirst,
  workloadName,
  type WorkloadStatus,
} from '../status/clusters.js';
import { printable } from '../status/terminal.js';
import { table } from './output.js';

/** A state on one line, with its fix. */
export const stateLine = (workload: WorkloadStatus): string =>
  `${describeState(workload)}${workload.fix ? `; run: ${workload.fix}` : ''}`;

/** The bar keeps a pod's output from passing for ours. */
export const logLines = ({ log = [] }: WorkloadStatus): string[] =>
  log.map((line) => `    | ${printable(line)}`);

export function clusterLines(clusters: ClusterStatus[]): string[] {
  return clusters.flatMap((cluster) => {
    const workloads = cluster.workloads.toSorted(mostUrgentFirst);
    const cells = workloads.map((workload) => [
      '',
      workloadName(workload),
      shorten(workload.image),
      stateLine(workload),
    ]);
    const rows = table(cells).split('\n');
    return [
      '',
      printable(`Cluster ${cluster.name}: ${describeNodes(cluster)}`),
      ...workloads.flatMap((workload, index) => [rows[index]!, ...logLines(workload)]),
    ];
  });
}
