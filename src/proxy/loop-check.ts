import { get as getHttp } from 'node:http';
import { get as getHttps } from 'node:https';
import { within } from '../async/deadline.js';
import { memoized } from '../async/memoized.js';
import { UsageError } from '../config/errors.js';
import { limits } from '../config/limits.js';
import type { ProxyRules } from '../config/proxy-rules.js';
import { parseHttpUrl } from '../config/values.js';
import type { Daemon } from '../daemon/daemon.js';
import type { Engine } from '../daemon/engine.js';
import type { Log } from '../status/log.js';
import { INSTANCE_HEADER } from './status-routes.js';

function leadsHere(proxy: URL, instance: string): Promise<boolean> {
  const get = proxy.protocol === 'https:' ? getHttps : getHttp;
  // Nothing secret is sent, and only our own random id is believed, so the certificate doesn't matter.
  const options = {
    headers: { host: 'localhost' },
    agent: false,
    rejectUnauthorized: false,
    signal: AbortSignal.timeout(1000),
  };
  return new Promise((resolve) => {
    get(`${proxy.origin}/healthz`, options, (response) => {
      resolve(response.headers[INSTANCE_HEADER] === instance);
      response.destroy();
    }).on('error', () => resolve(false));
  });
}

/** Asks the upstream proxy who it is, which sees through aliases and published ports. */
export async function checkForLoop(rules: ProxyRules, instance: string, log: Log): Promise<void> {
  const verdicts = new Map<string, Promise<boolean>>();
  for (const scheme of ['https', 'http'] as const) {
    const proxy = rules[scheme];
    if (proxy && !verdicts.has(proxy.origin)) verdicts.set(proxy.origin, leadsHere(proxy, instance));
    if (!proxy || !(await verdicts.get(proxy.origin))) continue;
    if (rules.explicit)
      throw new UsageError(`upstreamProxy ${proxy.host} is this proxy itself; name another, or none`);
    // A shell in which the variable was exported for a cluster is no reason not to start.
    log.warn(`${scheme.toUpperCase()}_PROXY points at this proxy itself (${proxy.host}), so it is ignored`);
    rules[scheme] = undefined;
  }
}

/** The daemon's `registry-mirrors`, less this proxy, which may well be one of them. */
export function daemonMirrors(daemon: Daemon, instance: string): () => Promise<URL[]> {
  let last: URL[] = [];
  const mirrorsOf = memoized(async (engine: Engine): Promise<URL[]> => {
    const urls = (await engine.info()).mirrors.flatMap((mirror) => parseHttpUrl(mirror) ?? []);
    const isSelf = await Promise.all(urls.map((url) => leadsHere(url, instance)));
    return (last = urls.filter((_, index) => !isSelf[index]));
  });
  return async () => {
    if (daemon.known && !daemon.hung)
      await within(limits.daemonGlance, mirrorsOf(daemon.known)).catch(() => undefined);
    return last;
  };
}
