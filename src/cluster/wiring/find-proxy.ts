import { isIP } from 'node:net';
import { isHostOnly, outwardAddresses, ownAddresses } from '../../base/net/addresses.js';
import { ALIASES_LOST_ON_RESTART, HOST_ALIASES } from '../../base/net/host-names.js';
import type { ListenAddress } from '../../base/net/own-port.js';
import { portOf } from '../../base/net/urls.js';
import type { ClusterNode } from '../nodes/node.js';
import type { Marker } from '../nodes/pull-config.js';

/** What is needed to find this proxy from a node, and to tell it from another. */
export interface ProxyPlace {
  /** The proxy's instance id. Without one, any autoregistry that answers counts as ours. */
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

/**
 * Asks for /healthz from inside the node, and tells by the instance id who answered. It uses plain HTTP, which a TLS
 * listener answers too.
 */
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

/**
 * The hosts at which a node may reach the proxy, in groups. Those that stay valid after a restart or a change of
 * network come first.
 */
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

/** Finds a URL at which the node reaches the proxy. `earlier`, the URL in use, is kept if it still works. */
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
          url: address && ALIASES_LOST_ON_RESTART.includes(url.hostname) ? withHost(url, address) : url,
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

/**
 * A marker's URL with its IP address in place of its host name, since a restart of the node may have removed that
 * name.
 */
export const reachedAt = ({ server, address }: Marker): URL =>
  address ? withHost(new URL(server), address) : new URL(server);
