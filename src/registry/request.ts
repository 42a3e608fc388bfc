import type { IncomingHttpHeaders, IncomingMessage, ServerResponse } from 'node:http';
import type { Readable } from 'node:stream';
import type { Registry } from '../config/registries.js';

export interface Client {
  address: string;
  user?: string;
  /** Set where `access.repositories` lists the user. */
  mayUse?: (repository: string) => boolean;
}

/** One request to a registry, with what the listener knows about it. */
export interface RegistryRequest {
  method: string;
  headers: IncomingHttpHeaders;
  body: Readable;
  /** Aborts when the client leaves before it has its reply. */
  left(): AbortSignal;
  client: Client;
  /** `port` for requests sent to the port itself. */
  via: 'proxy' | 'port';
  /** The scheme and host that the client used. */
  origin: string;
  /** Absent at the port, for a registry that is not configured. */
  registry?: Registry;
  pathname: string;
  query: URLSearchParams;
  /** As it came: an upload's state is signed, and must go upstream byte for byte. */
  rawQuery: string;
  /** The Authorization header, unless the port took it for its own login. */
  authorization?: string;
  /** The port's login uses that header, so the client can't be asked for a registry's. */
  portLogin: boolean;
}

type Parsed = Pick<
  RegistryRequest,
  'method' | 'headers' | 'body' | 'left' | 'pathname' | 'query' | 'rawQuery'
>;

/**
 * The one spelling of a path, which the rules judge and upstream is sent. Servers differ in what they resolve,
 * so nothing is left for them to resolve: no dot segment, doubled slash, backslash or needless escape.
 */
export function normalizePath(path: string): string {
  const decode = (text: string, which: RegExp): string =>
    text.replace(/%([0-9a-f]{2})/gi, (escape, hex: string) => {
      const character = String.fromCharCode(Number.parseInt(hex, 16));
      return which.test(character) ? character : escape;
    });
  const resolve = (text: string): string =>
    new URL(`http://host${text.replace(/[/\\]+/g, '/').replaceAll('#', '%23')}`).pathname;
  const plain = resolve(decode(path.replace(/%(?![0-9a-f]{2})/gi, '%25'), /[\w.~:-]/));
  // Outside the API an escaped slash has a meaning of its own, as in GitLab's project names.
  const flat = resolve(decode(plain, /[/\\]/));
  return /^\/v2(\/|$)/.test(flat) ||
    /^\/v2(\/|$)/.test(plain) ||
    /\.\.|\/manifests\//.test(decode(plain, /[/\\]/))
    ? flat
    : plain;
}

export function parseRequest(incoming: IncomingMessage, response: ServerResponse, target: string): Parsed {
  const [path = '', ...rest] = target.split('?');
  const pathname = /^(\/[\w:-][\w.:-]*)+\/?$/.test(path) ? path : normalizePath(path);
  const rawQuery = rest.join('?');
  const left = (): AbortSignal => {
    const control = new AbortController();
    if (response.destroyed) control.abort();
    else response.once('close', () => response.writableFinished || control.abort());
    return control.signal;
  };
  const { method = 'GET', headers } = incoming;
  return { method, headers, body: incoming, left, pathname, query: new URLSearchParams(rawQuery), rawQuery };
}

/** The request's body. Leaving it early keeps the connection, so that the client can be told why. */
export function bodyOf({ body }: RegistryRequest): AsyncIterable<Buffer> {
  return body.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>;
}

/** A path to send the client to, which keeps it with the same registry when the port is its mirror. */
export function locationOf({ query, via }: RegistryRequest, path: string): string {
  const namespace = via === 'port' ? query.get('ns') : null;
  return namespace ? `${path}${path.includes('?') ? '&' : '?'}ns=${encodeURIComponent(namespace)}` : path;
}

export const isRead = ({ method }: Pick<RegistryRequest, 'method'>): boolean =>
  method === 'GET' || method === 'HEAD';
