import ipaddr from 'ipaddr.js';
import { normalizeHost } from '../oci/reference.js';

// Each parser takes a value as people type it, and gives nothing for what it can't read.

export interface ListenAddress {
  /** Absent for all interfaces. */
  host?: string;
  port: number;
}

export type Network = [ipaddr.IPv4 | ipaddr.IPv6, number];

export function parseSize(text: string): number | undefined {
  const [, amount, prefix = '', binary] = /^(\d+(?:\.\d+)?)\s*(?:([kmgt])(i)?)?b?$/i.exec(text.trim()) ?? [];
  const power = prefix ? 'kmgt'.indexOf(prefix.toLowerCase()) + 1 : 0;
  const bytes = Math.round(Number(amount) * (binary ? 1024 : 1000) ** power);
  return bytes > 0 ? bytes : undefined;
}

export function parseListenAddress(text: string): ListenAddress | undefined {
  const bare = text.trim().replace(/^https?:\/\/|\/$/gi, '');
  const [, ipv6, name, port] = /^(?:(?:\[([0-9a-f:.]+)\]|([\w.-]*)):)?(\d{1,5})$/i.exec(bare) ?? [];
  if (port === undefined || Number(port) > 65535) return undefined;
  return { host: ipv6 ?? (name || undefined), port: Number(port) };
}

export function parseRegistryHost(text: string): string | undefined {
  return normalizeHost(text.trim().replace(/^https?:\/\/|\/(v[12]\/?)?$/gi, ''));
}

export function parseHttpUrl(text: string, defaultScheme = 'https'): URL | undefined {
  const full = text.includes('://') ? text.trim() : `${defaultScheme}://${text.trim()}`;
  const url = URL.canParse(full) ? new URL(full) : undefined;
  return url && /^https?:$/.test(url.protocol) ? url : undefined;
}

export function portOf(url: URL): number {
  return Number(url.port || (url.protocol === 'https:' ? 443 : 80));
}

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
