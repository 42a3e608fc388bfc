import type { ClusterNode } from './node.js';
import { HOST_ALIASES, reaches, readWiring } from './wiring.js';

const CONFIG_PATH = '/etc/containerd/certs.d';

export interface Attachment {
  node: string;
  server: string;
  restarted: boolean;
  /** Registries whose own hosts.toml waits for detach. */
  setAside: string[];
}

/** The gateway comes first: k3d's alias for it is lost when Docker restarts a node. */
async function findServer(node: ClusterNode, port: number): Promise<string> {
  let refused = false;
  for (const host of [...node.gateways, ...HOST_ALIASES]) {
    const answer = await reaches(node, `http://${host}:${port}`);
    if (answer === 'yes') return `http://${host}:${port}`;
    refused ||= answer === 'refused';
  }
  throw new Error(
    refused
      ? `the proxy does not admit ${node.name}; add ${node.addresses[0]} to access.clients`
      : `${node.name} cannot reach the proxy on port ${port}; it must listen on all interfaces, and no firewall may block it`,
  );
}

/** Makes the proxy each registry's server, not a mirror of it: containerd would fall back from a mirror. */
export async function attach(node: ClusterNode, port: number, registries: string[]): Promise<Attachment> {
  const server = await findServer(node, port);
  const { configPath, mirrors } = await readWiring(node);
  if (!configPath && node.flavour === 'k3d') {
    throw new Error(
      `${node.name} runs a k3s older than 1.26.13, 1.27.10, 1.28.6 or 1.29.1; use: autoregistry k3d create`,
    );
  }
  if (!configPath) await node.script('hosts', 'enable_config_path', CONFIG_PATH);
  const folders = registries.map((registry) => registry.replace(/:(\d+)$/, '_$1_'));
  const replaced = (await node.script('hosts', 'write', configPath ?? CONFIG_PATH, server, ...folders)).split(
    '\n',
  );
  const hadOwn = (registry: string, index: number): boolean =>
    replaced.includes(folders[index]!) ||
    (mirrors.get(registry)?.some((url) => url.origin !== server) ?? false);
  return { node: node.name, server, restarted: !configPath, setAside: registries.filter(hadOwn) };
}

/** Says whether the node was attached. */
export async function detach(node: ClusterNode): Promise<boolean> {
  const { configPath } = await readWiring(node);
  return configPath !== undefined && (await node.script('hosts', 'restore', configPath)).includes('restored');
}
