import type { LookupAddress } from 'node:dns';
import { lookup } from 'node:dns/promises';
import { isIP } from 'node:net';
import ipaddr from 'ipaddr.js';
import { LATE, within } from '../async/deadline.js';
import { codeOf } from '../errors.js';
import { badGateway } from '../oci/errors.js';
import { hostnameOf, normalizeHost } from '../oci/reference.js';
import type { Timeouts } from '../timeouts.js';
import { isHostOnly, ownAddresses } from './addresses.js';
import { portOf } from './urls.js';

export async function addressesOf(hostname: string, patience: number): Promise<LookupAddress[]> {
  if (isIP(hostname)) return [{ address: hostname, family: isIP(hostname) }];
  const found = await within(patience, lookup(hostname, { all: true })).catch((error: unknown) => {
    throw badGateway(`cannot resolve ${hostname} (${codeOf(error)})`);
  });
  if (found === LATE) throw badGateway(`cannot resolve ${hostname} in time`);
  return found;
}

/** A key that is equal for two spellings of one address, and for all the addresses of this machine. */
function placeOf({ address }: LookupAddress): string {
  const plain = ipaddr.process(address).toString();
  return isHostOnly(plain) || ownAddresses().includes(plain) ? 'here' : plain;
}

/** Whether two URLs lead to one server, by name or by address. `known` are the addresses of the first. */
export async function isSameServer(
  one: URL,
  other: URL,
  timeouts: Timeouts,
  known?: LookupAddress[],
): Promise<boolean> {
  const isWebPort = (url: URL): boolean => portOf(url) === 80 || portOf(url) === 443;
  if (portOf(one) !== portOf(other) && !(isWebPort(one) && isWebPort(other))) return false;
  const nameOf = (url: URL): string => normalizeHost(url.hostname) ?? url.hostname;
  if (nameOf(one) === nameOf(other)) return true;
  const resolve = (url: URL): Promise<LookupAddress[]> =>
    addressesOf(hostnameOf(url.host), timeouts.ruleLookup).catch(() => []);
  const [ones, others] = await Promise.all([known ?? resolve(one), resolve(other)]);
  const places = new Set(others.map(placeOf));
  return ones.some((address) => places.has(placeOf(address)));
}
