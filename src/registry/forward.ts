import { limits } from '../config/limits.js';
import type { Identity } from '../upstream/endpoint.js';
import type { Response } from '../upstream/transport.js';
import type { Upstream } from '../upstream/upstream.js';
import { WAIT_PARAMETER } from './long-poll.js';
import { type Reply, SOURCE_HEADER } from './reply.js';
import { isRead, locationOf, type RegistryRequest } from './request.js';

type Headers = Record<string, string | string[] | undefined>;

const NOT_PASSED_ON =
  /^(connection|keep-alive|proxy-.*|te|trailer|transfer-encoding|upgrade|expect|host|authorization|http2-settings)$/;

function endToEnd(headers: Headers): Headers {
  const named = String(headers.connection)
    .toLowerCase()
    .split(/\s*,\s*/);
  return Object.fromEntries(
    Object.entries(headers).filter(([name]) => !NOT_PASSED_ON.test(name) && !named.includes(name)),
  );
}

export interface ForwardOptions {
  identity: Identity;
  scopes: string[];
  /** In place of the client's own spelling of the path. */
  pathname?: string;
  /** Query parameters to leave out. */
  without?: string[];
  followRedirects?: boolean;
}

/** Sends a client's request to upstream as it is, under an identity. */
export function forward(
  request: RegistryRequest,
  upstream: Upstream,
  order: ForwardOptions,
): Promise<Response> {
  const { via } = request;
  const dropped = [WAIT_PARAMETER, ...(via === 'port' ? ['ns'] : []), ...(order.without ?? [])];
  const kept = request.rawQuery
    .split('&')
    .filter((pair) => pair && !dropped.some((name) => new URLSearchParams(pair).has(name)))
    .join('&');
  const hasBody =
    Boolean(request.headers['transfer-encoding']) || Number(request.headers['content-length']) > 0;

  return upstream.home.send({
    ...order,
    method: request.method,
    path: `${order.pathname ?? request.pathname}${kept && `?${kept}`}`,
    headers: endToEnd(request.headers),
    body: hasBody ? request.body : undefined,
    relay: !order.followRedirects,
    timeout: isRead(request) ? undefined : limits.upstreamWriteAnswer,
    signal: request.left(),
  });
}

/** Gives upstream's answer to the client. Links to upstream itself are made to lead back through us. */
export function relayedReply(
  request: RegistryRequest,
  upstream: Upstream,
  answer: Response,
  {
    source = 'upstream',
    onSent = () => undefined,
  }: { source?: string; onSent?: (bytes: number) => void } = {},
): Reply {
  const { origin } = upstream.home.url;
  const throughUs = (link: string): string => {
    const path = link.startsWith(`${origin}/`) ? link.slice(origin.length) : link;
    return /^\/(?!\/)/.test(path) ? locationOf(request, path) : path;
  };
  const { location, link } = answer.headers;
  const headers = {
    ...endToEnd(answer.rawHeaders),
    ...(location && { location: throughUs(location) }),
    ...(link && { link: link.replace(/<([^>]*)>/g, (_, url: string) => `<${throughUs(url)}>`) }),
    [SOURCE_HEADER]: source,
  };
  const body = { chunks: answer.body, onSent, close: () => answer.discard() };
  return { status: answer.status, reason: answer.statusText, headers, body };
}
