import { isIP } from 'node:net';
import { isHostOnly, ownAddresses } from '../config/addresses.js';
import { type ListenAddress, portOf } from '../config/values.js';
import type { ClusterNode } from './node.js';

/** The names under which a VM's containers reach their host. */
export const VM_HOST_ALIASES = [
  'host.docker.internal',
  'host.containers.internal',
  'host.lima.internal',
  'host.rancher-desktop.internal',
];
export const HOST_ALIASES = [
  ...VM_HOST_ALIASES,
  'gateway.docker.internal',
  'host.k3d.internal',
  'host.minikube.internal',
];
/** Names for the proxy that a node's NO_PROXY is likely to cover. */
export const UNPROXIED_ALIASES = ['autoregistry.svc', 'autoregistry.cluster.local', 'autoregistry.localhost'];
/** Their tools write these into /etc/hosts, which Docker makes anew when it restarts a node. */
export const FLEETING_ALIASES = ['host.k3d.internal', 'host.minikube.internal'];

/** What it takes to find this proxy from a node, and to know it. */
export interface ProxyPlace {
  /** Absent, any autoregistry will do. */
  instance?: string;
  listen: ListenAddress[];
  secure: boolean;
}

export interface Probe {
  url: URL;
  answer: 'ours' | 'another proxy' | 'refused' | 'unknown name' | 'none';
  /** What the URL's host resolved to. */
  address?: string;
}

export function readProbe(url: URL, output: string, instance?: string): Probe {
  const address = /^Connect.*\(\[?([\da-f.:]+?)\]?:\d+\)/m.exec(output)?.[1];
  const theirs = /x-autoregistry-instance: *(\S+)/i.exec(output)?.[1];
  if (theirs) return { url, address, answer: !instance || theirs === instance ? 'ours' : 'another proxy' };
  if (/ 403 .*(access\.clients|access\.hostnames)/.test(output)) return { url, address, answer: 'refused' };
  return { url, answer: /bad address|not resolve/.test(output) ? 'unknown name' : 'none' };
}

/** Asks for /healthz from inside the node, in plain HTTP whatever the listener speaks. Only the answer tells who listens. */
export async function probe(node: ClusterNode, url: URL, { instance }: ProxyPlace): Promise<Probe> {
  return readProbe(
    url,
    await node.script('probe', `http://${url.hostname}:${portOf(url)}/healthz`),
    instance,
  );
}

export function withHost(url: URL, host: string): URL {
  return Object.assign(new URL(url), { hostname: isIP(host) === 6 ? `[${host}]` : host });
}

export const outwardAddresses = (own: string[]): string[] =>
  own.filter((address) => isIP(address) === 4 && !isHostOnly(address));

/** Groups of hosts to try, those that outlast a restart or a change of network first. */
export function candidates(
  node: Pick<ClusterNode, 'gateways' | 'networks'>,
  listen: ListenAddress[],
  own: string[],
): string[][] {
  const near = node.networks.includes('host') ? ['127.0.0.1'] : node.gateways;
  const bound = listen.flatMap(({ host = '' }) => (isIP(host) && !isHostOnly(host) ? host : []));

  return [
    near,
    [...new Set([...HOST_ALIASES, ...bound, ...outwardAddresses(own)])].filter(
      (host) => !near.includes(host),
    ),
  ];
}

/** Tries from inside the node. `earlier` is kept while it works. */
export async function findProxy(node: ClusterNode, proxy: ProxyPlace, earlier?: URL): Promise<Probe> {
  const ports = [...new Set(proxy.listen.map(({ port }) => port))];
  const urlsOf = (hosts: string[]): URL[] =>
    hosts.flatMap((host) =>
      ports.map((port) => withHost(new URL(`${proxy.secure ? 'https' : 'http'}://host:${port}`), host)),
    );
  const answers = new Set<Probe['answer']>();
  for (const urls of [
    earlier ? [earlier] : [],
    ...candidates(node, proxy.listen, ownAddresses()).map(urlsOf),
  ]) {
    for (const attempt of urls.map((url) =>
      probe(node, url, proxy).catch((): Probe => ({ url, answer: 'none' })),
    )) {
      const { url, answer, address } = await attempt;
      if (answer === 'ours')
        return {
          answer,
          address,
          url: address && FLEETING_ALIASES.includes(url.hostname) ? withHost(url, address) : url,
        };
      answers.add(answer);
    }
  }
  throw new Error(
    answers.has('refused')
      ? `the proxy does not admit ${node.name}; add ${node.addresses[0] ?? 'its address'} to access.clients`
      : `${node.name} cannot reach the proxy on port ${ports[0]}; it must listen on all interfaces, and no firewall may block it`,
  );
}
