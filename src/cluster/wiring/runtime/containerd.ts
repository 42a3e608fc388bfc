import { DOCKER_HUB, isLocalhost, normalizeHost } from '../../../base/oci/reference.js';
import type { ClusterNode } from '../../nodes/node.js';
import {
  hostsFolder,
  OUR_MARK,
  type PullConfig,
  readPullConfig,
  registryOf,
} from '../../nodes/pull-config.js';
import { probe } from '../find-proxy.js';
import type { Attachment, WiringTarget } from '../target.js';
import { CONFIG_FILE, configsToTry, isConfigured } from './containerd-config.js';
import { type HostsFile, planHostsFiles } from './hosts-files.js';
import { restartOrThrow } from './restart.js';

export const LISTENER_CA = '/etc/autoregistry/proxy.crt';

async function enableHostsFiles(node: ClusterNode, pullConfig: PullConfig): Promise<void> {
  for (const text of configsToTry(pullConfig)) {
    await node.script('files', 'write', CONFIG_FILE, text);
    if (isConfigured(await readPullConfig(node))) break;
  }
  await restartOrThrow(node, 'containerd');
}

/** Gives containerd a hosts.toml for each configured registry, with the proxy as its server. */
export async function wireContainerd(
  node: ClusterNode,
  pullConfig: PullConfig,
  target: WiringTarget,
  server: string,
): Promise<Omit<Attachment, 'node' | 'server'>> {
  const { httpsProxy, folders } = pullConfig;
  const hasOwnProxy = httpsProxy !== undefined && (await probe(node, httpsProxy, target)).answer !== 'ours';
  const unreachable = await target.unreachable();
  const files = planHostsFiles(pullConfig, {
    server,
    caFile: target.tls && LISTENER_CA,
    token: target.tokenFor(node.context),
    // Hosts that match a pattern are covered by `_default`. But one that has a folder of its own needs its own file.
    registries: [
      ...new Set([
        ...target.registries,
        // containerd turns Docker Hub's other names into `docker.io`, but not this one.
        ...(target.registries.includes(DOCKER_HUB) ? ['registry-1.docker.io'] : []),
        ...folders.map(registryOf).filter((host) => target.intercepts(normalizeHost(host) ?? host)),
      ]),
    ],
    catchAll: target.catchAll,
    nodeReaches: (registry) => unreachable.includes(registry) || (hasOwnProxy && !isLocalhost(registry)),
  });
  const present = new Map(folders.map(({ path, current }) => [`${path}/hosts.toml`, current]));
  const said = await node.script(
    'files',
    ...['cover', hostsFolder(pullConfig)],
    ...(target.tls ? ['write', LISTENER_CA, `${OUR_MARK}\n${target.tls.trust}`] : ['restore', LISTENER_CA]),
    ...files.flatMap(({ path, text }) => (present.get(path) === text ? [] : ['write', path, text])),
    ...[...present.keys()].flatMap((path) =>
      files.some((file) => file.path === path) ? [] : ['restore', path],
    ),
  );
  const restarted = !isConfigured(pullConfig);
  if (restarted) await enableHostsFiles(node, pullConfig);
  const those = (kind: HostsFile['own']): string[] => [
    ...new Set(files.filter(({ own }) => own === kind).map(({ registry }) => registry)),
  ];
  return {
    restarted,
    setAside: [
      ...those('setAside'),
      ...(said.includes('covered') ? [`${hostsFolder(pullConfig)} (the mount; a copy is in force)`] : []),
    ],
    keptOwn: those('keptOwn'),
  };
}
