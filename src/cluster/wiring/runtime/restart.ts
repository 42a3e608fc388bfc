import { eventually } from '../../../base/async/deadline.js';
import { messageOf } from '../../../base/errors.js';
import { succeeds } from '../../../base/os/programs.js';
import type { ClusterNode } from '../../nodes/node.js';
import type { Runtime } from '../../nodes/pull-config.js';

const apiIsReady = (node: ClusterNode): Promise<boolean> =>
  succeeds(node.script('kubectl', 'run', '', 'get', '--raw', '/readyz?timeout=5s'));

/** The runtime has not come back from a restart, or serves no CRI. */
export class RuntimeDown extends Error {}

export async function restartOrThrow(node: ClusterNode, runtime: Runtime): Promise<void> {
  await node.script('restart-runtime', runtime).catch((cause: unknown) => {
    throw new RuntimeDown(messageOf(cause), { cause });
  });
}

/** A restart of Docker stops every pod on the node, the API server too. So this waits until that is back. */
export async function restartRuntime(node: ClusterNode, runtime: Runtime): Promise<void> {
  const servedApi = node.isControlPlane && (await apiIsReady(node));
  await restartOrThrow(node, runtime);
  if (servedApi && !(await eventually(node.timeouts.nodeRestart, () => apiIsReady(node))))
    throw new Error(
      `${node.name}: Kubernetes is not back ${node.timeouts.nodeRestart / 1000} s after ${runtime} restarted; see: docker logs ${node.name}`,
    );
}
