import { UsageError } from '../errors.js';
import type { ProxyRules } from '../net/proxy-rules.js';
import { parseHttpUrl } from '../net/urls.js';
import type { ParsedSettings } from './schema.js';
import { splitList } from './values.js';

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
