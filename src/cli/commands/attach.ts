import { ownerOf, type ProxyDescription } from '../../app/control/description.js';
import { eventually } from '../../base/async/deadline.js';
import { failWith } from '../../base/errors.js';
import type { Settings } from '../../base/settings/settings.js';
import { printable } from '../../base/text/terminal.js';
import { findNodes, nodesOf } from '../../cluster/nodes/discovery.js';
import type { ClusterNode } from '../../cluster/nodes/node.js';
import { hasStarted, readPullConfig } from '../../cluster/nodes/pull-config.js';
import { detachAll, type Outcomes } from '../../cluster/wiring/all-clusters.js';
import { writeMarker } from '../../cluster/wiring/wire-node.js';
import type { Engine } from '../../docker/daemon/engine-api.js';
import { proxysDaemon, shellsDaemon } from './daemons.js';
import { print, report, type Reporting, warn } from './output.js';
import { describeProxy, withOperations } from './running-proxy.js';
import { ensureUp } from './service.js';

const NODE_START = 120_000;

/** Looks on the proxy's daemon, and then on this shell's, where a cluster may just have been created. */
function nodesIn(proxy: ProxyDescription, cluster: string): Promise<ClusterNode[]> {
  const lookOn = async (daemon: Promise<Engine>): Promise<ClusterNode[]> => {
    const engine = await daemon.catch(failWith('cannot reach the Docker daemon'));
    return nodesOf(await findNodes(engine), cluster);
  };
  return lookOn(proxysDaemon(proxy)).catch((error: Error) =>
    lookOn(shellsDaemon(proxy)).catch(() => Promise.reject(error)),
  );
}

/** A tool may return before its nodes have started, as k3d does with `--wait=false`. */
export async function awaitNodes(proxy: ProxyDescription, cluster: string): Promise<void> {
  const awaitNode = async (node: ClusterNode): Promise<void> => {
    const isUp = (): Promise<boolean> => readPullConfig(node).then(hasStarted);
    if (await isUp()) return;
    warn(`waiting for ${node.name} to start`);
    await eventually(NODE_START, isUp);
  };
  await Promise.all((await nodesIn(proxy, cluster)).map(awaitNode));
}

function reportOutcomes<T>(
  options: Reporting,
  { results, failures }: Outcomes<T>,
  linesOf: (result: T) => string[],
): void {
  if (results.length > 0) report(options, results, () => results.flatMap(linesOf).map(printable).join('\n'));
  if (failures.length > 0) throw new Error(failures.join('; '));
}

/**
 * Marks a cluster's nodes as this proxy's while no proxy is running. The proxy finds the marks when it starts, and
 * wires the nodes.
 */
export async function markForProxy(
  settings: Settings,
  proxy: ProxyDescription,
  cluster: string,
  rollout?: boolean,
): Promise<void> {
  for (const node of await nodesIn(proxy, cluster)) {
    const server = `${proxy.secure ? 'https' : 'http'}://${node.gateways[0] ?? '127.0.0.1'}:${proxy.port}`;
    await writeMarker(node, { owner: ownerOf(settings), server, rollout });
  }
}

export async function attachCluster(
  settings: Settings,
  cluster: string,
  options: Reporting & { up?: boolean; rollout?: boolean },
): Promise<void> {
  // The cluster is looked up first, so that a mistyped name does not start a service.
  await nodesIn(await describeProxy(settings), cluster);
  await ensureUp(settings, options);
  const outcomes = await withOperations(settings, (operations) =>
    operations.attach({ cluster, rollout: options.rollout }),
  );
  reportOutcomes(options, outcomes, ({ node, server, restarted, setAside, keptOwn }) => [
    `${node} now pulls through ${server}${restarted ? ' (its runtime had to be restarted for that)' : ''}`,
    ...keptOwn.map((registry) => `  its own settings for ${registry} stay in force, after your builds`),
    ...setAside.map((setting) => `  its own setting for ${setting} is set aside until detach`),
  ]);
  if (!options.json) print('To see that a build reaches its nodes: autoregistry doctor --live');
}

export async function detachCluster(settings: Settings, cluster: string, options: Reporting): Promise<void> {
  const proxy = await describeProxy(settings);
  // A running proxy has to do this itself. Otherwise it would wire each node again while the control plane is still
  // attached.
  const outcomes = proxy.version
    ? await withOperations(settings, (operations) => operations.detach(cluster))
    : await detachAll(await nodesIn(proxy, cluster));
  reportOutcomes(options, outcomes, ({ node, detached }) => [
    `${node} ${detached ? 'has its own settings back' : 'was not attached'}`,
  ]);
}
