import { text } from 'node:stream/consumers';
import { activeTimeoutSignal } from '../../base/async/deadline.js';
import { orUndefined } from '../../base/errors.js';
import { ownAddresses } from '../../base/net/addresses.js';
import { portOf } from '../../base/net/urls.js';
import type { ClusterNode } from '../nodes/node.js';
import type { ApiAddress } from './api-agent.js';
import type { KubernetesApi } from './api.js';
import { HttpsApi } from './https-api.js';
import { type Cluster, contextIn } from './kubeconfig.js';
import { KubectlApi } from './kubectl-api.js';

/** The kubectl arguments that print the current context, with its certificate files inline. */
const SHOW_KUBECONFIG = ['config', 'view', '--raw', '--minify', '--flatten', '--output=json'];

const WILDCARDS: Record<string, string> = { '': '127.0.0.1', '0.0.0.0': '127.0.0.1', '::': '::1' };

/**
 * The addresses at which this machine may reach a node's API. With a remote daemon, the same port here may be
 * another cluster's, and only the CA can tell. So if the kubeconfig has no CA, only a node on one of this machine's
 * bridges is tried.
 */
export function apiAddresses(
  node: Pick<ClusterNode, 'addresses' | 'gateways' | 'publishedPorts'>,
  { server, ca }: Cluster,
  own: string[],
): ApiAddress[] {
  const port = portOf(server);
  const isOnOwnBridge = node.gateways.some((gateway) => own.includes(gateway));
  const published = node.publishedPorts
    .filter(({ PrivatePort }) => PrivatePort === port)
    .map(({ IP = '', PublicPort }) => ({ host: WILDCARDS[IP] ?? IP, port: PublicPort }));
  return [
    ...(isOnOwnBridge ? node.addresses.slice(0, 1).map((host) => ({ host, port })) : []),
    ...(ca ? published : []),
  ];
}

async function connectThrough(node: ClusterNode): Promise<KubernetesApi> {
  const kubectl = new KubectlApi(node);
  // The node's own kubectl is asked first. If that fails, the API is still starting, and it is not our route to it
  // that is wrong.
  const [kubeconfig] = await Promise.all([
    node.script('kubectl', 'run', '', ...SHOW_KUBECONFIG),
    kubectl.get('/api'),
  ]);
  const context = orUndefined(() => contextIn([{ text: kubeconfig }]));
  if (context?.cluster.server.protocol !== 'https:') return kubectl;
  for (const address of apiAddresses(node, context.cluster, ownAddresses())) {
    const cluster = { ...context.cluster, proxy: undefined };
    const direct = new HttpsApi({ ...context, cluster }, node.timeouts, { address });
    try {
      await text(direct.stream('/api', activeTimeoutSignal(node.timeouts.apiAddressTry)));
      return direct;
    } catch {
      direct.close();
    }
  }
  return kubectl;
}

/** Uses only the credentials of the cluster's own nodes. The user's kubeconfig may point at production. */
export async function connect(controlPlanes: ClusterNode[]): Promise<KubernetesApi> {
  let failure: unknown = new Error('no control-plane node that uses this proxy is running');
  for (const node of controlPlanes) {
    try {
      return await connectThrough(node);
    } catch (error) {
      failure = error;
    }
  }
  throw failure;
}
