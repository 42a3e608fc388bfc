import type { LookupAddress } from 'node:dns';
import { lookup } from 'node:dns/promises';
import { isIP, type LookupFunction } from 'node:net';
import ipaddr from 'ipaddr.js';
import picomatch from 'picomatch';
import { LATE, within } from '../async/deadline.js';
import { codeOf } from '../async/failure.js';
import { limits } from '../config/limits.js';
import { proxyFor } from '../config/proxy-rules.js';
import type { Settings } from '../config/settings.js';
import { portOf } from '../config/values.js';
import { ownAddresses } from '../daemon/bridges.js';
import { badGateway, denied } from '../oci/errors.js';
import { hostnameOf, normalizeHost } from '../oci/reference.js';
import type { Client } from '../registry/request.js';
import { isHostOnly, isLoopback } from './addresses.js';

export interface Destination {
  /** Set where the traffic goes through the upstream proxy. */
  proxy?: URL;
  /** Gives the addresses that were judged, so that a second DNS answer can't lead elsewhere. */
  lookup?: LookupFunction;
}

/** `host:port` patterns. A pattern without a port covers every port. */
export function hostMatcher(patterns: string[]): (hostname: string, port: number) => boolean {
  const globs = patterns.map((pattern) =>
    (/:[\d*{},]+$/.test(pattern) ? pattern : `${pattern}:*`).replace(/[[\]]/g, ''),
  );
  const matches = picomatch(globs, { nocase: true, dot: true });
  return (hostname, port) => matches(`${hostname}:${port}`);
}

async function addressesOf(hostname: string, patience: number): Promise<LookupAddress[]> {
  if (isIP(hostname)) return [{ address: hostname, family: isIP(hostname) }];
  const found = await within(patience, lookup(hostname, { all: true })).catch((error: unknown) => {
    throw badGateway(`cannot resolve ${hostname} (${codeOf(error)})`);
  });
  if (found === LATE) throw badGateway(`cannot resolve ${hostname} in time`);
  return found;
}

/** One name for an address, and one for all the addresses of this machine. */
function placeOf({ address }: LookupAddress): string {
  const plain = ipaddr.process(address).toString();
  return isHostOnly(plain) || ownAddresses().includes(plain) ? 'here' : plain;
}

/** Where a client may tunnel or forward to, and by which way. */
export class Destinations {
  private readonly allowed: ReturnType<typeof hostMatcher>;
  private readonly forbidden: ReturnType<typeof hostMatcher>;

  constructor(private readonly settings: Settings) {
    this.allowed = hostMatcher(settings.access.tunnel.allow);
    this.forbidden = hostMatcher(settings.access.tunnel.deny);
  }

  async judge(client: Client, target: URL): Promise<Destination> {
    const hostname = hostnameOf(target.host);
    const port = portOf(target);
    const byRules = denied(`access.tunnel does not allow ${hostname}:${port}`);
    if (!this.allowed(hostname, port) || this.forbidden(hostname, port)) throw byRules;
    const proxy = proxyFor(this.settings.upstreamProxy, target);
    // Behind a corporate proxy, outside names often don't resolve at all.
    const addresses = await (proxy
      ? addressesOf(hostname, 1000).catch(() => [])
      : addressesOf(hostname, limits.upstreamAnswer));
    if (addresses.some(({ address }) => this.forbidden(ipaddr.process(address).toString(), port)))
      throw byRules;
    if (!isLoopback(client.address) && addresses.some(({ address }) => isHostOnly(address))) {
      throw denied(
        `${hostname} is a loopback, link-local or unspecified address, which only local clients may reach`,
      );
    }
    if (await this.bypassesRules(client, target, addresses))
      throw denied(`${hostname}:${port} is a way around the rules of a registry`);
    if (proxy) return { proxy };
    return {
      lookup: (_, options, done) =>
        process.nextTick(() =>
          options.all ? done(null, addresses) : done(null, addresses[0]!.address, addresses[0]!.family),
        ),
    };
  }

  /** Whether a tunnel would reach the store's registry; or, for a user with rules, a configured registry. */
  private async bypassesRules(client: Client, target: URL, addresses: LookupAddress[]): Promise<boolean> {
    const { registries, store } = this.settings;
    const ruled = client.mayUse
      ? registries.all().flatMap(({ name, upstreams }) => [...upstreams, new URL(`https://${name}`)])
      : [];
    const guarded = store.registry ? [...ruled, store.registry] : ruled;
    if (guarded.length === 0) return false;
    const nameOf = (url: URL): string => normalizeHost(url.hostname) ?? url.hostname;
    const isWebPort = (url: URL): boolean => portOf(url) === 80 || portOf(url) === 443;
    const onThisPort = guarded.filter(
      (url) => portOf(url) === portOf(target) || (isWebPort(url) && isWebPort(target)),
    );
    if (onThisPort.some((url) => nameOf(url) === nameOf(target))) return true;
    const theirs = await Promise.all(
      onThisPort.map((url) => addressesOf(hostnameOf(url.host), 1000).catch(() => [])),
    );
    const places = new Set(theirs.flat().map(placeOf));
    return addresses.some((address) => places.has(placeOf(address)));
  }
}
