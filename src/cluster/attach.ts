import { isIP } from 'node:net';
import { bypassesProxy } from '../config/proxy-rules.js';
import { hashName } from '../oci/digest.js';
import { hostnameOf, isLocalhost } from '../oci/reference.js';
import { findProxy, probe, type ProxyPlace, UNPROXIED_ALIASES, withHost } from './address.js';
import { CONFIG_FILE, hostsFolder, readsHostsFiles, withConfigPath } from './containerd-config.js';
import { type HostsFile, planHostsFiles } from './hosts-files.js';
import type { ClusterNode } from './node.js';
import { restartRuntime } from './restart-runtime.js';
import {
  hasStarted,
  isOurs,
  type Marker,
  MARKER_FILE,
  OUR_MARK,
  registryOf,
  type Runtime,
  type Survey,
  surveyNode,
} from './survey.js';

/** What a node has to be told about this proxy. */
export interface WiringTarget extends ProxyPlace {
  owner: string;
  /** Hosts, without patterns. */
  registries: string[];
  catchAll: boolean;
  intercepts(host: string): boolean;
  /** The registries whose upstream the proxy can't reach just now. */
  unreachable(): Promise<string[]>;
  caPem: string;
  /** For a listener with TLS: a name in its certificate, and what to trust it by. */
  tls?: { name: string; trust: string };
  tokenFor(cluster: string): string | undefined;
}

export interface Attachment {
  node: string;
  server: string;
  restarted: boolean;
  /** What of the node's own is out of force until detach. */
  setAside: string[];
  /** Registries for which the node's own mirrors, logins or certificates stay in force. */
  keptOwn: string[];
}

const LISTENER_CA = '/etc/autoregistry/proxy.crt';
const SYSTEM_CA = '/etc/ssl/certs/autoregistry-attach.crt';
const dropInOf = (runtime: Runtime): string =>
  `/etc/systemd/system/${runtime}.service.d/zz-autoregistry.conf`;
export const NODE_USER = 'autoregistry-node';

/** The URL that a marker leads to, without the name that a restart may have taken. */
export const reachedAt = ({ server, address }: Marker): URL =>
  address ? withHost(new URL(server), address) : new URL(server);

/** The address itself, unless a certificate or the node's own HTTP_PROXY calls for a name. */
async function chooseServer(
  node: ClusterNode,
  survey: Survey,
  target: WiringTarget,
): Promise<Pick<Marker, 'server' | 'address'>> {
  const earlier = survey.marker && reachedAt(survey.marker);
  const { url, address = hostnameOf(url.host) } = await findProxy(node, target, earlier);
  const ownProxy = survey.runtime === 'containerd' && !target.tls && survey.httpProxy;
  const isDirect = (candidate: URL): boolean => !ownProxy || bypassesProxy(survey.noProxy, candidate);
  if (!target.tls && isDirect(url)) return { server: url.origin };
  const named = (target.tls ? [target.tls.name] : UNPROXIED_ALIASES)
    .map((name) => withHost(url, name))
    .find(isDirect);
  if (named) return { server: named.origin, address: isIP(hostnameOf(named.host)) ? undefined : address };
  if (ownProxy && (await probe(node, ownProxy, target)).answer === 'ours') return { server: url.origin };
  throw new Error(
    `${node.name} would send its pulls to its own HTTP_PROXY; add ${url.hostname} to its NO_PROXY`,
  );
}

async function enableHostsFiles(node: ClusterNode, survey: Survey): Promise<void> {
  await node.script('files', 'write', CONFIG_FILE, withConfigPath(survey.config, hostsFolder(survey)));
  await node.script('service', 'containerd').catch(async (cause: unknown) => {
    await node.script('files', 'restore', CONFIG_FILE);
    await node.script('service', 'containerd');
    throw new Error(
      `${node.name}: containerd did not start with a config_path, and has its own settings back`,
      { cause },
    );
  });
}

async function wireContainerd(
  node: ClusterNode,
  survey: Survey,
  target: WiringTarget,
  server: string,
): Promise<Omit<Attachment, 'node' | 'server'>> {
  const { httpsProxy, folders } = survey;
  const hasOwnProxy = httpsProxy !== undefined && (await probe(node, httpsProxy, target)).answer !== 'ours';
  const unreachable = await target.unreachable();
  const files = planHostsFiles(survey, {
    server,
    caFile: target.tls && LISTENER_CA,
    token: target.tokenFor(node.context),
    // A pattern's hosts fall to `_default`, unless they have a folder of their own.
    registries: [
      ...new Set([
        ...target.registries,
        ...folders
          .map(registryOf)
          .filter((name) => !target.registries.includes(name) && target.intercepts(name)),
      ]),
    ],
    catchAll: target.catchAll,
    nodeReaches: (registry) => unreachable.includes(registry) || (hasOwnProxy && !isLocalhost(registry)),
  });
  const present = new Map(folders.map(({ path, current }) => [`${path}/hosts.toml`, current]));
  const said = await node.script(
    'files',
    ...['cover', hostsFolder(survey)],
    ...(target.tls ? ['write', LISTENER_CA, `${OUR_MARK}\n${target.tls.trust}`] : ['restore', LISTENER_CA]),
    ...files.flatMap(({ path, text }) => (present.get(path) === text ? [] : ['write', path, text])),
    ...[...present.keys()].flatMap((path) =>
      files.some((file) => file.path === path) ? [] : ['restore', path],
    ),
  );
  const restarted = !readsHostsFiles(survey);
  if (restarted) await enableHostsFiles(node, survey);
  const those = (kind: HostsFile['own']): string[] =>
    files.filter(({ own }) => own === kind).map(({ registry }) => registry);
  return {
    restarted,
    setAside: [
      ...those('setAside'),
      ...(said.includes('covered') ? [`${hostsFolder(survey)} (the mount; a copy is in force)`] : []),
    ],
    keptOwn: those('keptOwn'),
  };
}

/** Docker and CRI-O read no hosts.toml, so they get the proxy as HTTPS_PROXY, and the CA. */
async function wireByVariable(
  node: ClusterNode,
  survey: Survey,
  target: WiringTarget,
  server: string,
): Promise<Omit<Attachment, 'node' | 'server'>> {
  const token = target.tokenFor(node.context);
  const url = Object.assign(new URL(server), token && { username: NODE_USER, password: token });
  const neighbours = await node.neighbours();
  const direct = [...new Set([...survey.noProxy, ...neighbours, '.svc', '.cluster.local'])].filter(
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
  // A restart of Docker stops its pods, so a new neighbour alone is not worth one.
  const essence = (text = ''): string => text.replace(/.*NO_PROXY.*/, '');
  const restarted = essence(dropIn) !== essence(survey.dropIn);
  if (restarted) {
    await node.script('files', 'write', SYSTEM_CA, trust, 'write', dropInOf(survey.runtime), dropIn);
    await restartRuntime(node, survey.runtime);
  }
  const replacesProxy = !survey.dropIn && survey.httpsProxy && survey.httpsProxy.origin !== url.origin;
  return {
    restarted,
    setAside: replacesProxy ? [`HTTPS_PROXY ${survey.httpsProxy?.host}`] : [],
    keptOwn: [],
  };
}

const forgetName = ({ marker }: Survey): string[] =>
  marker?.address ? ['name', new URL(marker.server).hostname, ''] : [];

export async function writeMarker(node: ClusterNode, marker: Marker, ...before: string[]): Promise<void> {
  await node.script('files', ...before, 'write', MARKER_FILE, JSON.stringify(marker));
}

/** Wires a node, or brings its wiring up to date. */
export async function attach(
  node: ClusterNode,
  survey: Survey,
  target: WiringTarget,
  rollout?: boolean,
): Promise<Attachment> {
  if (!hasStarted(survey)) throw new Error(`${node.name}: its ${survey.runtime} does not answer`);
  if (node.flavour === 'k3d' && survey.runtime === 'containerd' && !survey.configPath && !survey.agentless) {
    const { httpsProxy } = survey;
    if (!httpsProxy || (await probe(node, httpsProxy, target)).answer !== 'ours')
      throw new Error(
        `${node.name} runs a k3s older than 1.26.13, 1.27.10, 1.28.6 or 1.29.1; use: autoregistry k3d create`,
      );
    await writeMarker(node, { owner: target.owner, server: httpsProxy.origin, rollout });
    return { node: node.name, server: httpsProxy.origin, restarted: false, setAside: [], keptOwn: [] };
  }
  const { server, address } = await chooseServer(node, survey, target);
  const name = address ? ['name', new URL(server).hostname, address] : [];
  await writeMarker(
    node,
    { owner: target.owner, server, address, rollout },
    ...(server === survey.marker?.server ? [] : forgetName(survey)),
    ...name,
  );
  if (survey.agentless) return { node: node.name, server, restarted: false, setAside: [], keptOwn: [] };
  const wire = survey.runtime === 'containerd' ? wireContainerd : wireByVariable;
  return { node: node.name, server, ...(await wire(node, survey, target, server)) };
}

/** Says whether the node was attached. */
export async function detach(node: ClusterNode): Promise<boolean> {
  const survey = await surveyNode(node);
  const { folders, config, dropIn, marker, runtime } = survey;
  const hostsFiles = folders.filter(({ current }) => isOurs(current)).map(({ path }) => `${path}/hosts.toml`);
  // Version 0.1 added its lines at the end of containerd's configuration, where `restore` would not know them.
  const claim = !isOurs(config) && config.includes(OUR_MARK) ? ['claim', CONFIG_FILE] : [];
  const files = [...hostsFiles, CONFIG_FILE, dropInOf(runtime), SYSTEM_CA, LISTENER_CA, MARKER_FILE];
  await node.script(
    'files',
    ...claim,
    ...files.flatMap((file) => ['restore', file]),
    ...forgetName(survey),
    'uncover',
    hostsFolder(survey),
  );
  if (survey.ownConfig !== undefined || dropIn) await restartRuntime(node, runtime);
  return hostsFiles.length > 0 || marker !== undefined;
}
