import { ALIASES_LOST_ON_RESTART, HOST_ALIASES } from '../../base/net/host-names.js';
import { bypassesProxy } from '../../base/net/proxy-rules.js';
import { portOf } from '../../base/net/urls.js';
import { normalizeHost } from '../../base/oci/reference.js';
import type { ClusterNode } from '../nodes/node.js';
import { folderFor, type PullConfig } from '../nodes/pull-config.js';
import { type Probe, probe, type ProxyPlace, reachedAt } from './find-proxy.js';
import { urlsIn } from './runtime/hosts-files.js';

/** A node, and the URLs in its settings that lead to this proxy. */
export interface WiredNode {
  node: ClusterNode;
  pullConfig: PullConfig;
  proxyUrls: string[];
}

export interface Route {
  url: URL;
  /** True if a hosts.toml leads there, and false if HTTPS_PROXY does. */
  mirror: boolean;
}

/** The URL through which a node pulls a registry's images from this proxy, if it does. */
export function routeOf(
  registry: string,
  { pullConfig, proxyUrls }: Omit<WiredNode, 'node'>,
): Route | undefined {
  const isOursAt = (url?: URL): url is URL => url !== undefined && proxyUrls.includes(url.origin);
  const mirrors = pullConfig.runtime === 'containerd' ? urlsIn(folderFor(pullConfig, registry)?.current) : [];
  const mirror = mirrors.find(isOursAt);
  if (mirror) return { url: mirror, mirror: true };
  const goesElsewhere =
    mirrors.some((url) => normalizeHost(url.host) !== normalizeHost(registry)) ||
    bypassesProxy(pullConfig.noProxy, new URL(`https://${registry}`));
  return !goesElsewhere && isOursAt(pullConfig.httpsProxy)
    ? { url: pullConfig.httpsProxy, mirror: false }
    : undefined;
}

/** The URLs in a node's settings that may be this proxy's. A mirror on another port is not worth a probe. */
export function possibleProxyUrls(
  { httpsProxy, folders, marker }: PullConfig,
  { listen }: ProxyPlace,
): URL[] {
  const mirrors = folders
    .flatMap(({ current }) => urlsIn(current))
    .filter((url) => listen.some(({ port }) => port === portOf(url)));
  const urls = [...mirrors, ...(httpsProxy ? [httpsProxy] : []), ...(marker ? [new URL(marker.server)] : [])];
  return [...new Set(urls.map(({ origin }) => origin))].map((origin) => new URL(origin));
}

/**
 * Probes each of those URLs from inside the node. A name that we put in /etc/hosts is probed by its address, since
 * curl does not look up `*.localhost`.
 */
export function probeProxyUrls(
  node: ClusterNode,
  pullConfig: PullConfig,
  proxy: ProxyPlace,
): Promise<Probe[]> {
  const { marker, hosts } = pullConfig;
  return Promise.all(
    possibleProxyUrls(pullConfig, proxy).map(async (url): Promise<Probe> => {
      // The name is gone from /etc/hosts, and asking DNS for it would only time out.
      if (ALIASES_LOST_ON_RESTART.includes(url.hostname) && !hosts.includes(url.hostname))
        return { url, answer: 'unknown name' };
      if (!marker?.address || url.origin !== marker.server) return probe(node, url, proxy);
      if (!hosts.includes(`${marker.address} ${url.hostname} `)) return { url, answer: 'unknown name' };
      return { ...(await probe(node, reachedAt(marker), proxy)), url };
    }),
  );
}

/**
 * Whether a URL is meant for the proxy, but its host alias no longer leads here. Docker may have restarted the node,
 * or in a VM the alias may point at a bridge.
 */
export function isLostAlias({ url, answer }: Probe, { listen }: ProxyPlace): boolean {
  return (
    (answer === 'unknown name' || answer === 'none') &&
    HOST_ALIASES.includes(url.hostname) &&
    listen.some(({ port }) => port === portOf(url))
  );
}
