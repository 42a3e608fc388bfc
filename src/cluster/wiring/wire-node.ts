import { isIP } from 'node:net';
import { messageOf } from '../../base/errors.js';
import { UNPROXIED_ALIASES } from '../../base/net/host-names.js';
import { bypassesProxy } from '../../base/net/proxy-rules.js';
import { hostnameOf } from '../../base/oci/reference.js';
import type { ClusterNode } from '../nodes/node.js';
import {
  hasStarted,
  hostsFolder,
  isOurs,
  type Marker,
  MARKER_FILE,
  OUR_MARK,
  type PullConfig,
  readPullConfig,
} from '../nodes/pull-config.js';
import { findProxy, probe, reachedAt, withHost } from './find-proxy.js';
import { CONFIG_FILE } from './runtime/containerd-config.js';
import { LISTENER_CA, wireContainerd } from './runtime/containerd.js';
import { dropInOf, SYSTEM_CA, wireByVariable } from './runtime/proxy-variable.js';
import { restartRuntime, RuntimeDown } from './runtime/restart.js';
import type { Attachment, WiringTarget } from './target.js';

/**
 * Chooses the URL that the node's runtime is given. It has an IP address, unless the listener's certificate or the
 * node's own HTTP_PROXY calls for a name.
 */
async function chooseServer(
  node: ClusterNode,
  pullConfig: PullConfig,
  target: WiringTarget,
): Promise<Pick<Marker, 'server' | 'address'>> {
  const earlier = pullConfig.marker && reachedAt(pullConfig.marker);
  const { url, address = hostnameOf(url.host) } = await findProxy(node, target, earlier);
  const ownProxy = pullConfig.runtime === 'containerd' && !target.tls && pullConfig.httpProxy;
  const isDirect = (candidate: URL): boolean => !ownProxy || bypassesProxy(pullConfig.noProxy, candidate);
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

const forgetName = ({ marker }: PullConfig): string[] =>
  marker?.address ? ['name', new URL(marker.server).hostname, ''] : [];

export async function writeMarker(node: ClusterNode, marker: Marker, ...before: string[]): Promise<void> {
  await node.script('files', ...before, 'write', MARKER_FILE, JSON.stringify(marker));
}

/** Wires a node, or brings its wiring up to date. */
export async function attach(
  node: ClusterNode,
  pullConfig: PullConfig,
  target: WiringTarget,
  rollout?: boolean,
): Promise<Attachment> {
  if (!hasStarted(pullConfig)) throw new Error(`${node.name}: its ${pullConfig.runtime} does not answer`);
  if (
    node.flavour === 'k3d' &&
    pullConfig.runtime === 'containerd' &&
    !pullConfig.configPath &&
    !pullConfig.agentless
  ) {
    const { httpsProxy } = pullConfig;
    if (!httpsProxy || (await probe(node, httpsProxy, target)).answer !== 'ours')
      throw new Error(
        `${node.name} runs a k3s older than 1.26.13, 1.27.10, 1.28.6 or 1.29.1; use: autoregistry k3d create`,
      );
    await writeMarker(node, { owner: target.owner, server: httpsProxy.origin, rollout });
    return { node: node.name, server: httpsProxy.origin, restarted: false, setAside: [], keptOwn: [] };
  }
  const { server, address } = await chooseServer(node, pullConfig, target);
  const name = address ? ['name', new URL(server).hostname, address] : [];
  await writeMarker(
    node,
    { owner: target.owner, server, address, rollout },
    ...(server === pullConfig.marker?.server ? [] : forgetName(pullConfig)),
    ...name,
  );
  if (pullConfig.agentless) return { node: node.name, server, restarted: false, setAside: [], keptOwn: [] };
  const wire = pullConfig.runtime === 'containerd' ? wireContainerd : wireByVariable;
  try {
    return { node: node.name, server, ...(await wire(node, pullConfig, target, server)) };
  } catch (cause) {
    if (!(cause instanceof RuntimeDown)) throw cause;
    const outcome = await detach(node).then(
      () => 'it has its own files back, and runs as before',
      (error: unknown) => `with its own files back: ${messageOf(error)}`,
    );
    throw new RuntimeDown(`${cause.message}; ${outcome}`, { cause });
  }
}

/** Gives the node its own settings back. Gives false if it was not attached. */
export async function detach(node: ClusterNode): Promise<boolean> {
  const pullConfig = await readPullConfig(node);
  const { folders, config, dropIn, marker, runtime } = pullConfig;
  const hostsFiles = folders.filter(({ current }) => isOurs(current)).map(({ path }) => `${path}/hosts.toml`);
  // Version 0.1 put its mark at the end of containerd's configuration. `restore` looks only at the first line, so
  // `claim` puts the mark there.
  const claim = !isOurs(config) && config.includes(OUR_MARK) ? ['claim', CONFIG_FILE] : [];
  const files = [...hostsFiles, CONFIG_FILE, dropInOf(runtime), SYSTEM_CA, LISTENER_CA, MARKER_FILE];
  await node.script(
    'files',
    ...claim,
    ...files.flatMap((file) => ['restore', file]),
    ...forgetName(pullConfig),
    'uncover',
    hostsFolder(pullConfig),
  );
  if (pullConfig.ownConfig !== undefined || dropIn) await restartRuntime(node, runtime);
  return hostsFiles.length > 0 || marker !== undefined;
}
