import type { ListenAddress } from '../net/own-port.js';
import { parseHttpUrl } from '../net/urls.js';
import { isLocalhost, normalizeHost } from '../oci/reference.js';

// Each parser takes a value as people type it, and gives nothing for what it can't read.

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

/** A host, or a pattern of hosts in which `*` stands for part of one label and `**` for any number of them. */
export function parseRegistryName(text: string): string | undefined {
  if (!text.includes('*')) return parseRegistryHost(text);
  const pattern = text
    .trim()
    .toLowerCase()
    .replace(/^https?:\/\/|(:443)?\/?$/g, '');
  return !pattern.includes('***') && normalizeHost(pattern.replaceAll('*', '1')) ? pattern : undefined;
}

const UNITS = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000, w: 604_800_000 };

/** In milliseconds. */
export function parseDuration(text: string): number | undefined {
  if (/^\s*never\s*$/i.test(text)) return Infinity;
  if (/^\s*0\s*$/.test(text)) return 0;
  const part =
    /(\d+(?:\.\d+)?)\s*(ms|s(?:ec(?:ond)?s?)?|m(?:in(?:ute)?s?)?|h(?:(?:ou)?rs?)?|d(?:ays?)?|w(?:eeks?)?)(?![a-z])\s*/gy;
  const lower = text.trim().toLowerCase();
  const parts = [...lower.matchAll(part)];
  if (!lower || parts.map(([whole]) => whole).join('') !== lower) return undefined;
  const unitOf = (unit: string): number => UNITS[(unit === 'ms' ? unit : unit[0]) as keyof typeof UNITS];
  return parts.reduce((sum, [, amount, unit = '']) => sum + Number(amount) * unitOf(unit), 0);
}

export function parseBoolean(text: string): boolean | undefined {
  return /^(true|yes|on|1)$/i.test(text.trim())
    ? true
    : /^(false|no|off|0)$/i.test(text.trim())
      ? false
      : undefined;
}

export const splitList = (text: string): string[] => text.split(/[\s,]+/).filter(Boolean);

export const GATEWAY_URL =
  'a URL with a user and no password, like https://alice@gw.corp.example:3128 (http:// only for loopback)';

export function parseGatewayUrl(text: string): URL | undefined {
  const url = parseHttpUrl(text);
  const isPlain = url?.username && !url.password && url.pathname === '/' && !url.search && !url.hash;
  return isPlain && (url.protocol === 'https:' || isLocalhost(url.host)) ? url : undefined;
}
