import { get as getHttp } from 'node:http';
import { get as getHttps } from 'node:https';
import { within } from '../../base/async/deadline.js';
import { memoized } from '../../base/async/memoized.js';
import { UsageError } from '../../base/errors.js';
import { INSTANCE_HEADER } from '../../base/http/headers.js';
import type { ProxyRules } from '../../base/net/proxy-rules.js';
import { parseHttpUrl } from '../../base/net/urls.js';
import type { Log } from '../../base/status/log.js';
import type { Timeouts } from '../../base/timeouts.js';
import type { Daemon } from '../../docker/daemon/daemon.js';
import type { Engine } from '../../docker/daemon/engine-api.js';

/** Whether the proxy with this instance id answers at a URL. */
export async function leadsHere(proxy: URL, instance: string, patience: number): Promise<boolean> {
  const get = proxy.protocol === 'https:' ? getHttps : getHttp;
  // Nothing secret is sent, and only our own random id is believed, so the certificate doesn't matter.
  const options = { headers: { host: 'localhost' }, agent: false, rejectUnauthorized: false };
  const request = get(`${proxy.origin}/healthz`, options);
  const isSelf = new Promise<boolean>((resolve) => {
    request.on('response', ({ headers }) => resolve(headers[INSTANCE_HEADER] === instance));
    request.on('error', () => resolve(false));
  });
  return (await within(patience, isSelf).finally(() => request.destroy())) === true;
}

/**
 * Checks that the upstream proxy is not this proxy. It asks for `/healthz` and compares the instance id, which works
 * under any alias or published port.
 */
export async function checkForLoop(
  rules: ProxyRules,
  instance: string,
  timeouts: Timeouts,
  log: Log,
): Promise<void> {
  const verdicts = new Map<string, Promise<boolean>>();
  for (const scheme of ['https', 'http'] as const) {
    const proxy = rules[scheme];
    if (proxy && !verdicts.has(proxy.origin))
      verdicts.set(proxy.origin, leadsHere(proxy, instance, timeouts.loopCheck));
    if (!proxy || !(await verdicts.get(proxy.origin))) continue;
    if (rules.explicit)
      throw new UsageError(`upstreamProxy ${proxy.host} is this proxy itself; name another, or none`);
    // The user may have exported the variable for a cluster and started the proxy in the same shell, so this is only
    // a warning.
    log.warn(
      { event: 'proxy-loop' },
      `${scheme.toUpperCase()}_PROXY points at this proxy itself (${proxy.host}), so it is ignored`,
    );
    rules[scheme] = undefined;
  }
}

/** Gives a function that lists the daemon's `registry-mirrors`. This proxy is left out, as it may be one of them. */
export function daemonMirrors(daemon: Daemon, instance: string): () => Promise<URL[]> {
  let last: URL[] = [];
  const mirrorsOf = memoized(async (engine: Engine): Promise<URL[]> => {
    const urls = (await engine.info()).mirrors.flatMap((mirror) => parseHttpUrl(mirror) ?? []);
    const isSelf = await Promise.all(urls.map((url) => leadsHere(url, instance, daemon.timeouts.loopCheck)));
    return (last = urls.filter((_, index) => !isSelf[index]));
  });
  return async () => {
    if (daemon.known) await daemon.glance(mirrorsOf, daemon.timeouts.daemonGlance);
    return last;
  };
}
