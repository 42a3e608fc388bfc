import { splitList } from '../config/overrides.js';
import { bypassesProxy } from '../config/proxy-rules.js';
import { parseHttpUrl, portOf } from '../config/values.js';
import { hostnameOf, normalizeHost } from '../oci/reference.js';
import type { ClusterNode } from './node.js';

/** The names under which containers reach their host. */
export const HOST_ALIASES = [
  'host.k3d.internal',
  'host.docker.internal',
  'host.lima.internal',
  'host.rancher-desktop.internal',
  'host.containers.internal',
  'host.minikube.internal',
  'gateway.docker.internal',
];

/** How a node's containerd is set to reach registries. */
export interface Wiring {
  configPath?: string;
  proxy?: URL;
  noProxy: string[];
  /** By registry, the hosts that its hosts.toml names. */
  mirrors: Map<string, URL[]>;
}

export async function readWiring(node: ClusterNode): Promise<Wiring> {
  const wiring: Wiring = { noProxy: [], mirrors: new Map() };
  for (const line of (await node.script('survey')).split('\n')) {
    const [key, first = '', ...rest] = line.trim().split(' ');
    const value = [first, ...rest].join(' ');
    if (key === 'path' && value) wiring.configPath = value;
    if (key === 'proxy' && value) wiring.proxy = parseHttpUrl(value, 'http');
    if (key === 'bypass') wiring.noProxy = splitList(value);
    if (key !== 'hosts') continue;
    const registry =
      first === '_default' ? first : (normalizeHost(first.replace(/_(\d+)_$/, ':$1')) ?? first);
    // containerd prefers `host_port_` to `host:port`.
    if (first.endsWith('_') || !wiring.mirrors.has(registry))
      wiring.mirrors.set(
        registry,
        rest.flatMap((url) => parseHttpUrl(url) ?? []),
      );
  }
  return wiring;
}

/** The ports and addresses at which nodes may have been told to find this proxy. */
export interface ProxyPlace {
  ports: number[];
  hostnames: string[];
}

export function isThisProxy(
  url: URL | undefined,
  node: ClusterNode,
  { ports, hostnames }: ProxyPlace,
): url is URL {
  if (!url || !ports.includes(portOf(url))) return false;
  return [...HOST_ALIASES, ...node.gateways, ...hostnames].includes(hostnameOf(url.host));
}

/** The URL through which a node pulls a registry's images from this proxy, if it does. */
export function routeOf(
  registry: string,
  wiring: Wiring,
  node: ClusterNode,
  place: ProxyPlace,
): { url: URL; mirror: boolean } | undefined {
  const mirrors = wiring.mirrors.get(registry) ?? wiring.mirrors.get('_default') ?? [];
  const mirror = mirrors.find((url) => isThisProxy(url, node, place));
  if (mirror) return { url: mirror, mirror: true };
  const target = new URL(`https://${registry}`);
  const goesElsewhere =
    mirrors.some((url) => normalizeHost(url.host) !== registry) || bypassesProxy(wiring.noProxy, target);
  return !goesElsewhere && isThisProxy(wiring.proxy, node, place)
    ? { url: wiring.proxy, mirror: false }
    : undefined;
}

/** Asks for /healthz from inside the node. */
export async function reaches(node: ClusterNode, origin: string): Promise<'yes' | 'refused' | 'no'> {
  const answer = await node.script('probe', `${origin}/healthz`);
  return /x-autoregistry-instance/i.test(answer) ? 'yes' : / 403 /.test(answer) ? 'refused' : 'no';
}
