import { fileURLToPath } from 'node:url';
import { messageOf } from '../async/failure.js';
import { UsageError } from '../config/errors.js';
import { readText } from '../config/text-file.js';
import { type Command, pasteable, quote } from './shell.js';

export const INSTALL_SCRIPT = fileURLToPath(new URL('../../scripts/install-ca.sh', import.meta.url));
/** Go trusts every file in this folder. */
export const CA_ON_NODE = '/etc/ssl/certs/autoregistry-ca.crt';
const K3D_NODES = '@server:*;agent:*';

export interface ProxyFacts {
  port: number;
  caPath: string;
  /** The listener speaks TLS. */
  secure: boolean;
}

const urlOf = ({ secure, port }: ProxyFacts, host: string): string =>
  `${secure ? 'https' : 'http'}://${host}:${port}`;

/** k3s hands CONTAINERD_ variables to containerd alone, so the cluster's own traffic needs no NO_PROXY. */
export function k3dCreate(name: string, proxy: ProxyFacts, more: string[] = []): Command {
  const forNodes = (value: string): string => `${value.replaceAll('@', '\\@')}${K3D_NODES}`;
  if (/^(?:[a-z]:(?=\\))?[^:]*$/i.exec(proxy.caPath) === null) {
    throw new UsageError(
      `k3d cannot mount ${proxy.caPath}, which has a colon in it; choose another --certs-dir`,
    );
  }
  const args = [
    ...['cluster', 'create', name],
    ...['--env', forNodes(`CONTAINERD_HTTPS_PROXY=${urlOf(proxy, 'host.k3d.internal')}`)],
    ...['--volume', forNodes(`${proxy.caPath}:${CA_ON_NODE}:ro`)],
  ];
  return { program: 'k3d', args: [...args, ...more] };
}

interface KindConfig {
  nodes?: { role?: string; extraMounts?: object[] }[];
}

/** Takes `--config` out of kind's arguments, since kind reads only one and ours must extend it. */
async function takeKindConfig(more: string[]): Promise<{ config: KindConfig; rest: string[] }> {
  const words = more.flatMap((word) =>
    word.startsWith('--config=') ? ['--config', word.slice('--config='.length)] : [word],
  );
  const at = words.indexOf('--config');
  if (at < 0) return { config: {}, rest: words };
  const file = words[at + 1];
  if (!file || file === '-') throw new UsageError("give kind's --config as a file");
  const text = readText(file, "kind's configuration");
  try {
    return { config: ((await import('yaml')).parse(text) ?? {}) as KindConfig, rest: words.toSpliced(at, 2) };
  } catch (cause) {
    throw new UsageError(`${file}: ${messageOf(cause).split('\n')[0]}`, { cause });
  }
}

/** kind copies the proxy variables to its nodes, and adds its own subnets and names to NO_PROXY. */
export async function kindCreate(
  name: string,
  proxy: ProxyFacts,
  host: string,
  more: string[] = [],
): Promise<Command> {
  const { config, rest } = await takeKindConfig(more);
  const mount = { hostPath: proxy.caPath, containerPath: CA_ON_NODE, readOnly: true };
  const nodes = (config.nodes?.length ? config.nodes : [{ role: 'control-plane' }]).map((node) => ({
    ...node,
    extraMounts: [...(node.extraMounts ?? []), mount],
  }));
  return {
    program: 'kind',
    args: ['create', 'cluster', '--name', name, '--config', '-', ...rest],
    env: { HTTPS_PROXY: urlOf(proxy, host), NO_PROXY: 'localhost,127.0.0.1,::1' },
    stdin: JSON.stringify({ kind: 'Cluster', apiVersion: 'kind.x-k8s.io/v1alpha4', ...config, nodes }),
  };
}

/** Runs the installer on a node from this machine's copies, so that no download has to be trusted. */
export function installCaCommand(node: string, caPath: string): string {
  return `docker cp ${quote(INSTALL_SCRIPT)} ${node}:/install-ca.sh && docker exec -i ${node} sh /install-ca.sh - < ${quote(caPath)}`;
}

export function setUpCommands(proxy: ProxyFacts): { title: string; command: string }[] {
  const mountable = !proxy.caPath.slice(2).includes(':');
  return [
    ...(mountable ? [{ title: 'A new k3d cluster', command: pasteable(k3dCreate('dev', proxy)) }] : []),
    { title: 'A new kind cluster', command: 'autoregistry kind create dev' },
    { title: 'A k3d or kind cluster that is running', command: 'autoregistry attach dev' },
  ];
}
