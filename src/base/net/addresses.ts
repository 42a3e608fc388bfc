import { isIP } from 'node:net';
import { networkInterfaces } from 'node:os';
import ipaddr from 'ipaddr.js';

export type Network = [ipaddr.IPv4 | ipaddr.IPv6, number];

export function parseNetwork(text: string): Network | undefined {
  const [address = '', bits, ...extra] = text.trim().split('/');
  if (!ipaddr.IPv4.isValidFourPartDecimal(address) && !ipaddr.IPv6.isValid(address)) return undefined;
  const parsed = ipaddr.parse(address);
  const most = parsed.kind() === 'ipv4' ? 32 : 128;
  if (extra.length > 0 || (bits !== undefined && !(/^\d+$/.test(bits) && Number(bits) <= most)))
    return undefined;
  return [parsed, Number(bits ?? most)];
}

export function inNetwork(address: string, network: Network): boolean {
  if (!ipaddr.isValid(address)) return false;
  const parsed = ipaddr.process(address);
  return parsed.kind() === network[0].kind() && parsed.match(network);
}

/** Loopback, unspecified and link-local, and the one cloud metadata address that is none of these. */
const HOST_ONLY = ['127.0.0.0/8', '0.0.0.0/8', '169.254.0.0/16', '::/96', 'fe80::/10', 'fd00:ec2::254'].map(
  (text) => parseNetwork(text)!,
);

/** A client's address without the `::ffff:` that a dual-stack socket puts before IPv4, and without an IPv6 zone. */
export function plainAddress(address: string | undefined): string {
  return (address ?? '').replace(/^::ffff:(?=\d+\.)/i, '').replace(/%.*/, '');
}

/** `HOST:PORT`, with an IPv6 address in brackets. Without a host it is `:PORT`. */
export const formatAddress = ({ host = '', port }: { host?: string; port?: number }): string =>
  `${host.includes(':') ? `[${host}]` : host}:${port}`;

export function isLoopback(address: string): boolean {
  return ipaddr.isValid(address) && ipaddr.process(address).range() === 'loopback';
}

/**
 * Whether an address leads to this machine or its local link. A remote client must not reach those through the
 * proxy.
 */
export function isHostOnly(address: string): boolean {
  return HOST_ONLY.some((network) => inNetwork(address, network));
}

export function ownAddresses(): string[] {
  return Object.values(networkInterfaces()).flatMap(
    (entries) => entries?.map(({ address }) => address) ?? [],
  );
}

export const outwardAddresses = (own: string[]): string[] =>
  own.filter((address) => isIP(address) === 4 && !isHostOnly(address));
