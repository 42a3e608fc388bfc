import { readFileSync } from 'node:fs';
import { messageOf } from '../async/failure.js';
import { isLoopback, ownAddresses } from '../config/addresses.js';
import { portOf } from '../config/values.js';
import { hostnameOf, isLocalhost } from '../oci/reference.js';
import { findProxy, HOST_ALIASES, type Probe, type ProxyPlace } from './address.js';
import { hostsFolder } from './containerd-config.js';
import type { ClusterNode } from './node.js';
import { CA_ON_NODE, INSTALL_SCRIPT, installCaCommand } from './set-up.js';
import { type Survey, surveyNode } from './survey.js';
import { probeSuspects, routeOf } from './wiring.js';

export interface Check {
  name: string;
  status: 'ok' | 'warn' | 'fail';
  detail: string;
  fix?: string;
  /** Does what `fix` says, for `doctor --fix`. */
  mend?: () => Promise<unknown>;
}

export interface ExpectedProxy extends ProxyPlace {
  serving: boolean;
  owner: string;
  /** Hosts, without patterns. */
  registries: string[];
  caPath: string;
  caPem: string;
  distrustfulClients: string[];
}

type Finding = Omit<Check, 'name'>;
const MEND = 'autoregistry doctor --fix';

/** Whether the CA is in a place that the runtime reads. One line of it is enough to know it by. */
async function findCa(node: ClusterNode, survey: Survey, caPem: string): Promise<string> {
  const line = caPem.split('-----END')[0]?.trim().split('\n').at(-2) ?? '';
  return (await node.script('find-ca', line, hostsFolder(survey), CA_ON_NODE)).trim();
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
  if (proxy.listen.every(({ host }) => host !== undefined && (host === 'localhost' || isLoopback(host))))
    return fail(
      `cannot reach ${url.origin}, since the proxy listens on loopback only`,
      `autoregistry up --listen :${port}`,
    );
  return fail(
    `cannot reach ${url.origin}`,
    `open the firewall, as with: sudo ufw allow from ${address} to any port ${port}`,
  );
}

async function checkTrust(
  node: ClusterNode,
  survey: Survey,
  proxy: ExpectedProxy,
): Promise<Finding | undefined> {
  const restart = `docker restart ${node.name}`;
  const ca = await findCa(node, survey, proxy.caPem);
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
  const survey = await surveyNode(node);
  if (survey.agentless) return { status: 'ok', detail: 'runs no pods, so it pulls nothing' };
  const attach = `autoregistry attach ${node.context}`;
  const probes = await probeSuspects(node, survey, proxy);
  const isMeantForUs = ({ url, answer }: Probe): boolean =>
    answer === 'ours' ||
    answer === 'refused' ||
    (survey.marker?.owner === proxy.owner && survey.marker.server === url.origin) ||
    (proxy.listen.some(({ port }) => port === portOf(url)) &&
      [...HOST_ALIASES, ...node.gateways, ...ownAddresses()].includes(hostnameOf(url.host)));
  const origins = probes.filter(isMeantForUs).map(({ url }) => url.origin);
  const routes = proxy.registries.map((registry) => ({
    registry,
    route: routeOf(registry, { survey, origins }),
  }));
  const used = routes.flatMap(({ route }) => route ?? []);
  if (used.length === 0) return { status: 'warn', detail: 'does not use this proxy', fix: attach };
  const broken = probes.find(
    ({ url, answer }) => answer !== 'ours' && used.some((route) => route.url.origin === url.origin),
  );
  if (broken) return unreached(node, broken, proxy);
  if (!survey.version)
    return {
      status: 'fail',
      detail: `its ${survey.runtime} does not answer`,
      fix: `docker logs ${node.name}`,
    };
  const needsCa = used.some(({ mirror }) => !mirror);
  const distrust = needsCa && (await checkTrust(node, survey, proxy));
  if (distrust) return distrust;
  const missed = routes
    .filter(({ registry, route }) => !route && !isLocalhost(registry))
    .map(({ registry }) => registry);
  if (missed.length > 0)
    return {
      status: 'warn',
      detail: `pulls ${missed.join(', ')} around the proxy`,
      fix: survey.marker ? MEND : attach,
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
