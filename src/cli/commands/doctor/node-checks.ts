import { readFileSync } from 'node:fs';
import type { Check, Finding } from '../../../app/checks/check.js';
import { messageOf } from '../../../base/errors.js';
import { isLoopback, ownAddresses } from '../../../base/net/addresses.js';
import { HOST_ALIASES } from '../../../base/net/host-names.js';
import { portOf } from '../../../base/net/urls.js';
import { hostnameOf, isLocalhost } from '../../../base/oci/reference.js';
import type { ClusterNode } from '../../../cluster/nodes/node.js';
import {
  hostsFolder,
  LACKS_CRI,
  type PullConfig,
  readPullConfig,
} from '../../../cluster/nodes/pull-config.js';
import { CA_ON_NODE, INSTALL_SCRIPT, installCaCommand } from '../../../cluster/wiring/create-commands.js';
import { findProxy, type Probe, type ProxyPlace } from '../../../cluster/wiring/find-proxy.js';
import { probeProxyUrls, routeOf } from '../../../cluster/wiring/routes.js';

export interface ExpectedProxy extends ProxyPlace {
  serving: boolean;
  owner: string;
  /** Hosts, without patterns. */
  registries: string[];
  caPath: string;
  caPem: string;
  distrustfulClients: string[];
}

const MEND = 'autoregistry doctor --fix';

export function firewallFix(address: string, port: number, platform = process.platform): string {
  if (platform === 'darwin') return 'allow node under System Settings > Network > Firewall > Options';
  if (platform === 'win32') return `allow node.exe, or port ${port}, in Windows Defender Firewall`;
  return `open the firewall, as with: sudo ufw allow from ${address} to any port ${port}`;
}

/** Looks for the CA in the places that the node's runtime reads, by searching for one line of its PEM text. */
async function findCa(node: ClusterNode, pullConfig: PullConfig, caPem: string): Promise<string> {
  const line = caPem.split('-----END')[0]?.trim().split('\n').at(-2) ?? '';
  return (await node.script('find-ca', line, hostsFolder(pullConfig), CA_ON_NODE)).trim();
}

async function unreached(node: ClusterNode, { url, answer }: Probe, proxy: ExpectedProxy): Promise<Finding> {
  const fail = (detail: string, fix: string): Finding => ({ status: 'fail', detail, fix });
  const address = node.addresses[0] ?? 'its address';
  if (answer === 'unknown name')
    return fail(`has lost the name ${url.hostname}, as it does when Docker restarts it`, MEND);
  if (answer === 'another proxy')
    return fail(
      `finds another autoregistry at ${url.origin}`,
      `stop that one, or run: autoregistry attach ${node.context}`,
    );
  if (!proxy.serving)
    return fail(`cannot reach ${url.origin}, since the proxy is not running`, 'autoregistry up');
  if (answer === 'refused')
    return fail(`is not admitted at ${url.origin}`, `add ${address} to access.clients`);
  const found = await findProxy(node, proxy).catch(() => undefined);
  if (found) return fail(`cannot reach ${url.origin}; the proxy is at ${found.url.origin} now`, MEND);
  const port = portOf(url);
  // Elsewhere than on Linux, nodes are in a VM and arrive from loopback.
  if (
    process.platform === 'linux' &&
    proxy.listen.every(({ host }) => host !== undefined && (host === 'localhost' || isLoopback(host)))
  )
    return fail(
      `cannot reach ${url.origin}, since the proxy listens on loopback only`,
      `autoregistry up --listen :${port}`,
    );
  return fail(`cannot reach ${url.origin}`, firewallFix(address, port));
}

async function checkTrust(
  node: ClusterNode,
  pullConfig: PullConfig,
  proxy: ExpectedProxy,
): Promise<Finding | undefined> {
  const restart = `docker restart ${node.name}`;
  const ca = await findCa(node, pullConfig, proxy.caPem);
  const detail = 'does not trust the CA';
  if (ca === 'other-mounted') return { status: 'fail', detail, fix: `autoregistry attach ${node.context}` };
  if (ca !== 'present') {
    const mend = (): Promise<string> =>
      node.script('install-ca', readFileSync(INSTALL_SCRIPT, 'utf8'), proxy.caPem);
    return { status: 'fail', detail, fix: installCaCommand(node.name, proxy.caPath), mend };
  }
  if (!node.addresses.some((address) => proxy.distrustfulClients.includes(address))) return undefined;
  return {
    status: 'warn',
    detail: 'has the CA, but rejected our certificate in its last pull',
    fix: `if the next pull fails too: ${restart}`,
  };
}

async function diagnose(node: ClusterNode, proxy: ExpectedProxy): Promise<Finding> {
  const pullConfig = await readPullConfig(node);
  if (pullConfig.agentless) return { status: 'ok', detail: 'runs no pods, so it pulls nothing' };
  const attach = `autoregistry attach ${node.context}`;
  const probes = await probeProxyUrls(node, pullConfig, proxy);
  const isMeantForUs = ({ url, answer }: Probe): boolean =>
    answer === 'ours' ||
    answer === 'refused' ||
    (pullConfig.marker?.owner === proxy.owner && pullConfig.marker.server === url.origin) ||
    (proxy.listen.some(({ port }) => port === portOf(url)) &&
      [...HOST_ALIASES, ...node.gateways, ...ownAddresses()].includes(hostnameOf(url.host)));
  const proxyUrls = probes.filter(isMeantForUs).map(({ url }) => url.origin);
  const routes = proxy.registries.map((registry) => ({
    registry,
    route: routeOf(registry, { pullConfig, proxyUrls }),
  }));
  const used = routes.flatMap(({ route }) => route ?? []);
  if (used.length === 0) return { status: 'warn', detail: 'does not use this proxy', fix: attach };
  const broken = probes.find(
    ({ url, answer }) => answer !== 'ours' && used.some((route) => route.url.origin === url.origin),
  );
  if (broken) return unreached(node, broken, proxy);
  if (!pullConfig.version)
    return {
      status: 'fail',
      detail: `its ${pullConfig.runtime} does not answer`,
      fix: `docker logs ${node.name}`,
    };
  if (pullConfig.lacksCri)
    return { status: 'fail', detail: LACKS_CRI, fix: `docker exec ${node.name} ctr plugins ls -d` };
  const needsCa = used.some(({ mirror }) => !mirror);
  const distrust = needsCa && (await checkTrust(node, pullConfig, proxy));
  if (distrust) return distrust;
  const missed = routes
    .filter(({ registry, route }) => !route && !isLocalhost(registry))
    .map(({ registry }) => registry);
  if (missed.length > 0)
    return {
      status: 'warn',
      detail: `pulls ${missed.join(', ')} around the proxy`,
      fix: pullConfig.marker ? MEND : attach,
    };
  return {
    status: 'ok',
    detail: `reaches ${used[0]?.url.origin}, ${needsCa ? 'and trusts the CA' : 'and needs no CA'}`,
  };
}

/** Checks from inside a node that it reaches and trusts the proxy. */
export async function checkNode(node: ClusterNode, proxy: ExpectedProxy): Promise<Check> {
  const failed = (error: unknown): Finding => ({
    status: 'fail',
    detail: messageOf(error),
    fix: `docker logs ${node.name}`,
  });
  return { name: `node ${node.name}`, ...(await diagnose(node, proxy).catch(failed)) };
}
