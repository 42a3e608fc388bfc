import { NODE_USER } from '../../../base/http/headers.js';
import { hashName } from '../../../base/oci/digest.js';
import type { ClusterNode } from '../../nodes/node.js';
import { OUR_MARK, type PullConfig, type Runtime } from '../../nodes/pull-config.js';
import type { Attachment, WiringTarget } from '../target.js';
import { restartRuntime } from './restart.js';

export const SYSTEM_CA = '/etc/ssl/certs/autoregistry-attach.crt';
export const dropInOf = (runtime: Runtime): string =>
  `/etc/systemd/system/${runtime}.service.d/zz-autoregistry.conf`;

/** Docker and CRI-O read no hosts.toml, so they get the proxy as HTTPS_PROXY, and the CA. */
export async function wireByVariable(
  node: ClusterNode,
  pullConfig: PullConfig,
  target: WiringTarget,
  server: string,
): Promise<Omit<Attachment, 'node' | 'server'>> {
  const token = target.tokenFor(node.context);
  const url = Object.assign(new URL(server), token && { username: NODE_USER, password: token });
  const neighbours = await node.neighbours();
  const direct = [...new Set([...pullConfig.noProxy, ...neighbours, '.svc', '.cluster.local'])].filter(
    (name) => !target.intercepts(name),
  );
  const trust = `${OUR_MARK}\n${target.caPem}${target.tls?.trust ?? ''}`;
  const dropIn = [
    OUR_MARK,
    `# CA ${hashName(trust)}`,
    '[Service]',
    ...[`HTTPS_PROXY=${url.href.replace(/\/$/, '')}`, `NO_PROXY=${direct.sort().join()}`].map(
      (pair) => `Environment=${JSON.stringify(pair.replaceAll('%', '%%'))}`,
    ),
    '',
  ].join('\n');
  // Restarting Docker stops the node's pods. That is not worth it if only NO_PROXY has changed, as it does with each
  // new container on the network.
  const essence = (text = ''): string => text.replace(/.*NO_PROXY.*/, '');
  const restarted = essence(dropIn) !== essence(pullConfig.dropIn);
  if (restarted) {
    await node.script('files', 'write', SYSTEM_CA, trust, 'write', dropInOf(pullConfig.runtime), dropIn);
    await restartRuntime(node, pullConfig.runtime);
  }
  const replacesProxy =
    !pullConfig.dropIn && pullConfig.httpsProxy && pullConfig.httpsProxy.origin !== url.origin;
  return {
    restarted,
    setAside: replacesProxy ? [`HTTPS_PROXY ${pullConfig.httpsProxy?.host}`] : [],
    keptOwn: [],
  };
}
