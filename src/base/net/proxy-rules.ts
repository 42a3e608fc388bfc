import { unescape } from 'node:querystring';
import { basicHeader } from '../oci/auth.js';
import { hostnameOf, isLocalhost } from '../oci/reference.js';
import { inNetwork, parseNetwork } from './addresses.js';
import { portOf } from './urls.js';

export interface ProxyRules {
  https?: URL;
  http?: URL;
  noProxy: string[];
  /** The upstream proxy's own CA, for one that inspects TLS. */
  caFile?: string;
  /** False when the proxies came from HTTPS_PROXY and HTTP_PROXY. */
  explicit: boolean;
}

/** NO_PROXY as Go reads it: a name covers its subdomains, `.name` only them, a network only literal IPs. */
export function bypassesProxy(noProxy: string[], target: URL): boolean {
  const hostname = hostnameOf(target.host);
  const covers = (entry: string): boolean => {
    const network = parseNetwork(entry);
    if (network) return inNetwork(hostname, network);
    const port = /:(\d+)$/.exec(entry)?.[1];
    if (port && Number(port) !== portOf(target)) return false;
    const name = hostnameOf(entry).replace(/^\*\./, '.');
    return name === '*' || hostname === name || hostname.endsWith(name.startsWith('.') ? name : `.${name}`);
  };
  return isLocalhost(target.host) || noProxy.some(covers);
}

export function proxyFor(rules: ProxyRules, target: URL): URL | undefined {
  const proxy = target.protocol === 'https:' ? rules.https : rules.http;
  return proxy && !bypassesProxy(rules.noProxy, target) ? proxy : undefined;
}

export function proxyAuthorization({ username, password }: URL): string | undefined {
  return username ? basicHeader({ username: unescape(username), password: unescape(password) }) : undefined;
}
