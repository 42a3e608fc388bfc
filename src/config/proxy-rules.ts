import { unescape } from 'node:querystring';
import { basicHeader } from '../oci/auth.js';
import { hostnameOf, isLocalhost } from '../oci/reference.js';
import { UsageError } from './errors.js';
import { splitList } from './overrides.js';
import type { ParsedSettings } from './schema.js';
import { inNetwork, parseHttpUrl, parseNetwork, portOf } from './values.js';

export interface ProxyRules {
  https?: URL;
  http?: URL;
  noProxy: string[];
  /** A CA that the proxy signs intercepted hosts with. */
  caFile?: string;
  /** False when the proxies came from HTTPS_PROXY and HTTP_PROXY. */
  explicit: boolean;
}

function fromVariable(env: NodeJS.ProcessEnv, name: string): URL | undefined {
  const text = env[name] || env[name.toLowerCase()];
  const url = text ? parseHttpUrl(text, 'http') : undefined;
  if (text && !url)
    throw new UsageError(`${name} is not an http or https URL; fix it, or set upstreamProxy: none`);
  return url;
}

export function proxyRules(setting: ParsedSettings['upstreamProxy'], env: NodeJS.ProcessEnv): ProxyRules {
  const { url, noProxy, caFile }: { url?: URL | 'none'; noProxy?: string[]; caFile?: string } =
    setting instanceof URL || setting === 'none' ? { url: setting } : { ...setting };
  const pick = (name: string): URL | undefined =>
    url === 'none' ? undefined : (url ?? fromVariable(env, name));
  return {
    https: pick('HTTPS_PROXY'),
    http: pick('HTTP_PROXY'),
    noProxy: noProxy ?? splitList(env.NO_PROXY || env.no_proxy || ''),
    caFile,
    explicit: url !== undefined,
  };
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
