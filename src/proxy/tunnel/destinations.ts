import type { LookupAddress } from 'node:dns';
import ipaddr from 'ipaddr.js';
import picomatch from 'picomatch';
import { memoized } from '../../base/async/memoized.js';
import { isHostOnly, isLoopback } from '../../base/net/addresses.js';
import { addressesOf, isSameServer } from '../../base/net/lookup.js';
import { proxyFor } from '../../base/net/proxy-rules.js';
import { portOf } from '../../base/net/urls.js';
import { denied } from '../../base/oci/errors.js';
import { hostnameOf } from '../../base/oci/reference.js';
import type { Settings } from '../../base/settings/settings.js';
import type { Timeouts } from '../../base/timeouts.js';
import type { Client } from '../access/client.js';

export interface Destination {
  /** Set where the traffic goes through the upstream proxy. */
  proxy?: URL;
  /**
   * The addresses that were checked. The connection must use these, since a second DNS lookup could give a forbidden
   * one.
   */
  addresses?: LookupAddress[];
}

/** `host:port` patterns. A pattern without a port covers every port. */
export function hostMatcher(patterns: string[]): (hostname: string, port: number) => boolean {
  const globs = patterns.map((pattern) =>
    (/:[\d*{},]+$/.test(pattern) ? pattern : `${pattern}:*`).replace(/[[\]]/g, ''),
  );
  const matches = picomatch(globs, { nocase: true, dot: true });
  return (hostname, port) => matches(`${hostname}:${port}`);
}

/** Checks whether a client may tunnel or forward to a target, and says whether that goes through the upstream proxy. */
export class Destinations {
  private readonly rules = memoized(
    (tunnel: Settings['access']['tunnel']) => [hostMatcher(tunnel.allow), hostMatcher(tunnel.deny)] as const,
  );

  constructor(
    private readonly settings: Settings,
    private readonly timeouts: Timeouts,
  ) {}

  async judge(client: Client, target: URL): Promise<Destination> {
    const [allowed, forbidden] = this.rules(this.settings.access.tunnel);
    const hostname = hostnameOf(target.host);
    const port = portOf(target);
    const byRules = denied(`access.tunnel does not allow ${hostname}:${port}`);
    if (!allowed(hostname, port) || forbidden(hostname, port)) throw byRules;
    const proxy = proxyFor(this.settings.upstreamProxy, target);
    // Behind a corporate proxy, outside names often don't resolve at all.
    const addresses = await (proxy
      ? addressesOf(hostname, this.timeouts.ruleLookup).catch(() => [])
      : addressesOf(hostname, this.timeouts.upstreamConnect));
    if (addresses.some(({ address }) => forbidden(ipaddr.process(address).toString(), port))) throw byRules;
    if (!isLoopback(client.address) && addresses.some(({ address }) => isHostOnly(address))) {
      throw denied(
        `${hostname} is a loopback, link-local or unspecified address, which only local clients may reach`,
      );
    }
    if (await this.bypassesRules(client, target, addresses))
      throw denied(`${hostname}:${port} is a way around the rules of a registry`);
    return proxy ? { proxy } : { addresses };
  }

  /**
   * Whether a tunnel would get around the rules: by reaching the store's registry, or a configured registry for a
   * user with repository rules.
   */
  private async bypassesRules(client: Client, target: URL, addresses: LookupAddress[]): Promise<boolean> {
    const { registries, store } = this.settings;
    const ruled = client.mayUse
      ? registries.all().flatMap(({ name, upstreams }) => [...upstreams, new URL(`https://${name}`)])
      : [];
    const guarded = store.registry ? [...ruled, store.registry] : ruled;
    return (
      await Promise.all(guarded.map((url) => isSameServer(target, url, this.timeouts, addresses)))
    ).includes(true);
  }
}
