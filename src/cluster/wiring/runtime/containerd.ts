import { isLocalhost } from '../../../base/oci/reference.js';
import type { ClusterNode } from '../../nodes/node.js';
import { hostsFolder, OUR_MARK, type PullConfig, registryOf } from '../../nodes/pull-config.js';
import { probe } from '../find-proxy.js';
import type { Attachment, WiringTarget } from '../target.js';
import { CONFIG_FILE, readsHostsFiles, withConfigPath } from './containerd-config.js';
import { type HostsFile, planHostsFiles } from './hosts-files.js';

export const LISTENER_CA = '/etc/autoregistry/proxy.crt';

async function enableHostsFiles(node: ClusterNode, pullConfig: PullConfig): Promise<void> {
  await node.script(
    'files',
    'write',
    CONFIG_FILE,
    withConfigPath(pullConfig.config, hostsFolder(pullConfig)),
  );
  await node.script('restart-runtime', 'containerd').catch(async (cause: unknown) => {
    await node.script('files', 'restore', CONFIG_FILE);
    await node.script('restart-runtime', 'containerd');
    throw new Error(
      `${node.name}: containerd did not start with a config_path, and has its own settings back`,
      { cause },
    );
  });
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
    ...['cover', hostsFolder(pullConfig)],
    ...(target.tls ? ['write', LISTENER_CA, `${OUR_MARK}\n${target.tls.trust}`] : ['restore', LISTENER_CA]),
    ...files.flatMap(({ path, text }) => (present.get(path) === text ? [] : ['write', path, text])),
    ...[...present.keys()].flatMap((path) =>
      files.some((file) => file.path === path) ? [] : ['restore', path],
    ),
  );
  const restarted = !readsHostsFiles(pullConfig);
  if (restarted) await enableHostsFiles(node, pullConfig);
  const those = (kind: HostsFile['own']): string[] =>
    files.filter(({ own }) => own === kind).map(({ registry }) => registry);
  return {
    restarted,
    setAside: [
      ...those('setAside'),
      ...(said.includes('covered') ? [`${hostsFolder(pullConfig)} (the mount; a copy is in force)`] : []),
    ],
    keptOwn: those('keptOwn'),
  };
}
