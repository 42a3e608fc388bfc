import { isIP } from 'node:net';
import { networkInterfaces } from 'node:os';
import ipaddr from 'ipaddr.js';
import { hostnameOf } from '../oci/reference.js';
import { inNetwork, parseNetwork } from './values.js';

/** Loopback, unspecified and link-local, and the one cloud metadata address that is none of these. */
const HOST_ONLY = ['127.0.0.0/8', '0.0.0.0/8', '169.254.0.0/16', '::/96', 'fe80::/10', 'fd00:ec2::254'].map(
  (text) => parseNetwork(text)!,
);

/** An IPv4 client of a dual-stack socket, as its IPv4 address. */
export function plainAddress(address: string | undefined): string {
  return (address ?? '').replace(/^::ffff:(?=\d+\.)/i, '').replace(/%.*/, '');
}

export function isLoopback(address: string): boolean {
  return ipaddr.isValid(address) && ipaddr.process(address).range() === 'loopback';
}

/** Addresses that mean something else on the proxy's host than they do to a remote client. */
export function isHostOnly(address: string): boolean {
  return HOST_ONLY.some((network) => inNetwork(address, network));
}

/** A web page can point a name of its own at this port, but can't make the browser send one of these. */
export function isExpectedHost(header: string | undefined, names: ReadonlySet<string>): boolean {
  if (!header || !/^[\w.:[\]-]+$/.test(header)) return false;
  const hostname = hostnameOf(header);
  return (
    isIP(hostname) !== 0 || hostname === 'localhost' || hostname.endsWith('.localhost') || names.has(hostname)
  );
}

export function ownAddresses(): string[] {
  return Object.values(networkInterfaces()).flatMap(
    (entries) => entries?.map(({ address }) => address) ?? [],
  );
}
