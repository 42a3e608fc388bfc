import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Registry } from '../config/registries.js';

export interface Client {
  address: string;
  user?: string;
  /** Set where `access.repositories` lists the user. */
  mayUse?: (repository: string) => boolean;
}

/** One request to a registry, with what the listener knows about it. */
export interface Exchange {
  request: IncomingMessage;
  response: ServerResponse;
  client: Client;
  /** `port` for requests sent to the port itself. */
  via: 'proxy' | 'port';
  /** The scheme and host that the client used. */
  origin: string;
  /** Absent at the port, for a registry that is not configured. */
  registry?: Registry;
  pathname: string;
  query: URLSearchParams;
  /** The Authorization header, unless the port took it for its own login. */
  authorization?: string;
  /** The port's login uses that header, so the client can't be asked for a registry's. */
  portLogin: boolean;
  /** The image that the request is about, once that is known. */
  subject?: string;
}

/** Splits a request target without resolving `..` or `//`, so that rules and upstream see the same path. */
export function splitTarget(target: string): { pathname: string; query: URLSearchParams } {
  const mark = target.indexOf('?');
  return {
    pathname: mark < 0 ? target : target.slice(0, mark),
    query: new URLSearchParams(mark < 0 ? '' : target.slice(mark + 1)),
  };
}

/** The request's body. Leaving it early keeps the connection, so that the client can be told why. */
export function bodyOf({ request }: Exchange): AsyncIterable<Buffer> {
  return request.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>;
}

/** A path to send the client to, which keeps it with the same registry when the port is its mirror. */
export function locationOf({ query, via }: Exchange, path: string): string {
  const namespace = via === 'port' ? query.get('ns') : null;
  return namespace ? `${path}${path.includes('?') ? '&' : '?'}ns=${encodeURIComponent(namespace)}` : path;
}

export const isRead = ({ request }: Exchange): boolean =>
  request.method === 'GET' || request.method === 'HEAD';
