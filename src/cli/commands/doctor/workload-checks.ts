import type { Check } from '../../../app/checks/check.js';
import { shorten } from '../../../base/oci/reference.js';
import type { Settings } from '../../../base/settings/settings.js';
import { type ClusterStatus, describeState, workloadName } from '../../../base/status/workloads.js';
import { runningProxy } from '../running-proxy.js';

function checkCluster({ name: cluster, namespace, problem, workloads }: ClusterStatus): Check[] {
  // A local cluster's own trouble is in the checks of its nodes.
  if (problem && namespace) return [{ name: `cluster ${cluster}`, status: 'fail', detail: problem }];
  return workloads
    .filter(
      ({ state, failed, blocked }) => (state === 'waiting' && !blocked) || (state === 'outdated' && failed),
    )
    .map((workload) => ({
      name: `${cluster} ${workloadName(workload)}`,
      // An image that was not built here is not the proxy's to supply.
      status: workload.built ? 'fail' : 'warn',
      detail: `${shorten(workload.image)}: ${describeState(workload)}`,
      fix: workload.fix === 'autoregistry doctor' ? undefined : workload.fix,
    }));
}

/** The workloads that can't get their image, in the words of `status`. */
export async function checkWorkloads(settings: Settings): Promise<Check[]> {
  const clusters = await (await runningProxy(settings))?.clusters();
  return clusters?.flatMap(checkCluster) ?? [];
}
