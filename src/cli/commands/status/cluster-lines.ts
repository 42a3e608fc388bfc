import { shorten } from '../../../base/oci/reference.js';
import {
  type ClusterStatus,
  describeNodes,
  describeState,
  mostUrgentFirst,
  workloadName,
  type WorkloadStatus,
} from '../../../base/status/workloads.js';
import { printable } from '../../../base/text/terminal.js';
import { table } from '../output.js';

/** A state on one line, with its fix. */
export const stateLine = (workload: WorkloadStatus): string =>
  `${describeState(workload)}${workload.fix ? `; run: ${workload.fix}` : ''}`;

/** A crashed pod's log lines. The bar before each keeps them from passing for autoregistry's own output. */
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
