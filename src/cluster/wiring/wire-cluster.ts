import { messageOf } from '../../base/errors.js';
import { hostnameOf } from '../../base/oci/reference.js';
import type { Log } from '../../base/status/log.js';
import type { ClusterNode } from '../nodes/node.js';
import {
  hasStarted,
  type HostFolder,
  isOurs,
  LACKS_CRI,
  parsePullConfig,
  readPullConfig,
} from '../nodes/pull-config.js';
import { findProxy } from './find-proxy.js';
import { isLostAlias, probeProxyUrls, type WiredNode } from './routes.js';
import { urlsIn } from './runtime/hosts-files.js';
import { RuntimeDown } from './runtime/restart.js';
import type { Attachment, WiringTarget } from './target.js';
import { attach } from './wire-node.js';

export interface NodeState extends WiredNode {
  /** Why it is not wired as it should be. */
  problem?: string;
  attachment?: Attachment;
  /** Its runtime did not run with our settings. Each try stops its CRI, so only a command makes another. */
  wasRolledBack?: boolean;
}

export interface WiredCluster {
  nodes: NodeState[];
  /** It was created or attached with `--rollout`. */
  rollsOutAll: boolean;
}

/**
 * Finds which of a node's settings lead to this proxy. If a host alias such as `host.k3d.internal` was lost, it puts
 * that back.
 */
async function recognise(
  node: ClusterNode,
  target: WiringTarget,
): Promise<NodeState & { isAttached: boolean; mended: string[] }> {
  const pullConfig = await readPullConfig(node);
  const probes = await probeProxyUrls(node, pullConfig, target);
  const proxyUrls = probes.filter(({ answer }) => answer === 'ours').map(({ url }) => url.origin);
  const mended: string[] = [];
  let problem = hasStarted(pullConfig) ? undefined : `its ${pullConfig.runtime} does not answer`;
  for (const { url } of probes.filter((tried) => isLostAlias(tried, target))) {
    try {
      const { address, url: found } = await findProxy(node, target);
      await node.script('files', 'name', url.hostname, address ?? hostnameOf(found.host));
      proxyUrls.push(url.origin);
      mended.push(url.hostname);
    } catch (error) {
      problem = messageOf(error);
    }
  }
  const leadsHere = ({ current }: HostFolder): boolean =>
    isOurs(current) && urlsIn(current).some(({ origin }) => proxyUrls.includes(origin));
  const isAttached =
    pullConfig.marker?.owner === target.owner ||
    pullConfig.folders.some(leadsHere) ||
    proxyUrls.includes(pullConfig.marker?.server ?? '');
  return { node, pullConfig, proxyUrls, problem, isAttached, mended };
}

/**
 * Wires every node of a cluster as its control plane is wired. With `order`, it attaches a cluster that is not wired
 * yet. Gives undefined for a cluster that does not use this proxy.
 */
export async function wireCluster(
  nodes: ClusterNode[],
  target: WiringTarget,
  log: Log,
  { order, earlier = [] }: { order?: { rollout?: boolean }; earlier?: NodeState[] },
): Promise<WiredCluster | undefined> {
  const found = await Promise.all(
    nodes.map((node) =>
      recognise(node, target).catch((error: unknown) => ({
        node,
        pullConfig: parsePullConfig(''),
        proxyUrls: [],
        problem: messageOf(error),
        isAttached: false,
        mended: [],
      })),
    ),
  );
  // Only the control plane decides for the cluster. A worker that was stopped during `detach` is still wired, and
  // must not wire the others again.
  const leader = found.find(({ node, isAttached }) => node.isControlPlane && isAttached);
  const controlPlane = found.find(({ node, pullConfig }) => node.isControlPlane && pullConfig.version);
  const rollout = order?.rollout ?? leader?.pullConfig.marker?.rollout;
  const states = await Promise.all(
    found.map(async ({ isAttached, mended, ...state }): Promise<NodeState> => {
      const { node, pullConfig } = state;
      for (const name of mended)
        log.info(
          { event: 'rewired', node: node.name },
          `pointed ${name} on ${node.name} at this proxy again`,
        );
      if (!order && !leader && !isAttached) return state;
      const rolledBack = earlier.find((other) => other.node.id === node.id && other.wasRolledBack);
      if (rolledBack) return rolledBack;
      // minikube starts a new node with containerd, and sets the cluster's runtime on it some seconds later.
      const runtime = node.flavour === 'minikube' ? controlPlane?.pullConfig.runtime : undefined;
      if (runtime && runtime !== 'containerd' && pullConfig.runtime === 'containerd')
        return { ...state, problem: `${node.name}: minikube has not set up its ${runtime} yet` };
      try {
        const attachment = await attach(node, pullConfig, target, rollout);
        const now = await readPullConfig(node);
        if (JSON.stringify(now) !== JSON.stringify(pullConfig))
          log.info({ event: 'wired', node: node.name }, `wired ${node.name} to ${attachment.server}`);
        const problem = now.lacksCri ? `${node.name}: ${LACKS_CRI}` : undefined;
        return {
          node,
          pullConfig: now,
          attachment,
          problem,
          proxyUrls: [...state.proxyUrls, attachment.server],
        };
      } catch (error) {
        if (error instanceof RuntimeDown)
          return { ...state, proxyUrls: [], problem: error.message, wasRolledBack: true };
        return { ...state, problem: messageOf(error) };
      }
    }),
  );
  const isWired =
    order ??
    (found.some(({ isAttached }) => isAttached) || states.some(({ proxyUrls }) => proxyUrls.length > 0));
  // A node that is still starting may yet turn out to be wired. Throwing makes the loop try again.
  if (!isWired && states.some(({ problem }) => problem))
    throw new Error(states.find(({ problem }) => problem)?.problem);
  return isWired ? { nodes: states, rollsOutAll: rollout ?? false } : undefined;
}
