import { bypassesProxy } from '../config/proxy-rules.js';
import { portOf } from '../config/values.js';
import { normalizeHost } from '../oci/reference.js';
import { FLEETING_ALIASES, HOST_ALIASES, probe, type Probe, type ProxyPlace } from './address.js';
import { reachedAt } from './attach.js';
import { urlsIn } from './hosts-files.js';
import type { ClusterNode } from './node.js';
import { folderFor, type Survey } from './survey.js';

/** A node, and the URLs in its settings that lead to this proxy. */
export interface WiredNode {
  node: ClusterNode;
  survey: Survey;
  origins: string[];
}

export interface Route {
  url: URL;
  /** By a hosts.toml, and not as HTTPS_PROXY. */
  mirror: boolean;
}

/** The URL through which a node pulls a registry's images from this proxy, if it does. */
export function routeOf(registry: string, { survey, origins }: Omit<WiredNode, 'node'>): Route | undefined {
  const isOursAt = (url?: URL): url is URL => url !== undefined && origins.includes(url.origin);
  const mirrors = survey.runtime === 'containerd' ? urlsIn(folderFor(survey, registry)?.current) : [];
  const mirror = mirrors.find(isOursAt);
  if (mirror) return { url: mirror, mirror: true };
  const goesElsewhere =
    mirrors.some((url) => normalizeHost(url.host) !== registry) ||
    bypassesProxy(survey.noProxy, new URL(`https://${registry}`));
  return !goesElsewhere && isOursAt(survey.httpsProxy)
    ? { url: survey.httpsProxy, mirror: false }
    : undefined;
}

/** The URLs in a node's settings that may be this proxy's. A mirror on another port is not worth a probe. */
export function suspects({ httpsProxy, folders, marker }: Survey, { listen }: ProxyPlace): URL[] {
  const mirrors = folders
    .flatMap(({ current }) => urlsIn(current))
    .filter((url) => listen.some(({ port }) => port === portOf(url)));
  const urls = [...mirrors, ...(httpsProxy ? [httpsProxy] : []), ...(marker ? [new URL(marker.server)] : [])];
  return [...new Set(urls.map(({ origin }) => origin))].map((origin) => new URL(origin));
}

/** Tries each of them from inside the node. A name of ours is tried by its address, which curl would not look up. */
export function probeSuspects(node: ClusterNode, survey: Survey, proxy: ProxyPlace): Promise<Probe[]> {
  const { marker, hosts } = survey;
  return Promise.all(
    suspects(survey, proxy).map(async (url): Promise<Probe> => {
      // Asking DNS for such a name can only time out.
      if (FLEETING_ALIASES.includes(url.hostname) && !hosts.includes(url.hostname))
        return { url, answer: 'unknown name' };
      if (!marker?.address || url.origin !== marker.server) return probe(node, url, proxy);
      if (!hosts.includes(`${marker.address} ${url.hostname} `)) return { url, answer: 'unknown name' };
      return { ...(await probe(node, reachedAt(marker), proxy)), url };
    }),
  );
}

/** A name for the host on our port that leads nowhere: Docker restarted the node, or the name is a bridge in a VM. */
export function isLostAlias({ url, answer }: Probe, { listen }: ProxyPlace): boolean {
  return (
    (answer === 'unknown name' || answer === 'none') &&
    HOST_ALIASES.includes(url.hostname) &&
    listen.some(({ port }) => port === portOf(url))
  );
}
