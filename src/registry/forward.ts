import { limits } from '../config/limits.js';
import type { Identity } from '../upstream/endpoint.js';
import type { Response } from '../upstream/transport.js';
import type { Upstream } from '../upstream/upstream.js';
import { type Exchange, isRead, locationOf } from './exchange.js';
import { WAIT_PARAMETER } from './long-poll.js';
import { reasonPhrase, sendBody, SOURCE_HEADER } from './respond.js';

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
export function forward(exchange: Exchange, upstream: Upstream, order: ForwardOptions): Promise<Response> {
  const { request, response, via } = exchange;
  const dropped = [WAIT_PARAMETER, ...(via === 'port' ? ['ns'] : []), ...(order.without ?? [])];
  // Filtered as text: an upload's state is signed, and must go back byte for byte.
  const query = (request.url ?? '').split('?').slice(1).join('?').split('&');
  const kept = query
    .filter((pair) => pair && !dropped.some((name) => new URLSearchParams(pair).has(name)))
    .join('&');
  const hasBody =
    Boolean(request.headers['transfer-encoding']) || Number(request.headers['content-length']) > 0;
  const left = new AbortController();
  response.once('close', () => response.writableFinished || left.abort());
  return upstream.home.send({
    ...order,
    method: request.method ?? 'GET',
    path: `${order.pathname ?? exchange.pathname}${kept && `?${kept}`}`,
    headers: endToEnd(request.headers),
    body: hasBody ? request : undefined,
    relay: !order.followRedirects,
    timeout: isRead(exchange) ? undefined : limits.upstreamWriteAnswer,
    signal: left.signal,
  });
}

/** Gives upstream's answer to the client. Links to upstream itself are made to lead back through us. */
export async function passOn(
  exchange: Exchange,
  upstream: Upstream,
  answer: Response,
  {
    source = 'upstream',
    onSent = () => undefined,
  }: { source?: string; onSent?: (bytes: number) => void } = {},
): Promise<void> {
  const { origin } = upstream.home.url;
  const throughUs = (link: string): string => {
    const path = link.startsWith(`${origin}/`) ? link.slice(origin.length) : link;
    return /^\/(?!\/)/.test(path) ? locationOf(exchange, path) : path;
  };
  const { location, link } = answer.headers;
  const headers = {
    ...endToEnd(answer.rawHeaders),
    ...(location && { location: throughUs(location) }),
    ...(link && { link: link.replace(/<([^>]*)>/g, (_, url: string) => `<${throughUs(url)}>`) }),
    [SOURCE_HEADER]: source,
  };
  exchange.request.resume();
  exchange.response.writeHead(answer.status, reasonPhrase(answer.statusText ?? '') || undefined, headers);
  await sendBody(exchange.response, answer.body, onSent);
}
