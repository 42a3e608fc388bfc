import { SOURCE_HEADER } from '../../../base/http/headers.js';
import type { Reply, StreamedBody } from '../../../base/http/reply.js';
import type { Call, Endpoint } from '../../../content/upstream/endpoint.js';
import type { Response } from '../../../content/upstream/http/transport.js';
import { WAIT_PARAMETER } from '../pull/long-poll.js';
import { locationOf, type RegistryRequest } from '../request.js';

type Headers = Record<string, string | string[] | undefined>;

const NOT_PASSED_ON =
  /^(connection|keep-alive|proxy-.*|te|trailer|transfer-encoding|upgrade|expect|host|authorization|http2-settings|x-autoregistry-(node|builds-only))$/;

function endToEnd(headers: Headers): Headers {
  const named = String(headers.connection)
    .toLowerCase()
    .split(/\s*,\s*/);
  return Object.fromEntries(
    Object.entries(headers).filter(([name]) => !NOT_PASSED_ON.test(name) && !named.includes(name)),
  );
}

/**
 * Turns a client's request into a call to upstream. `edit` may change a query parameter's value, or drop it by
 * giving undefined.
 */
export function callFor(
  request: RegistryRequest,
  pathname = request.pathname,
  edit = (_: string, value: string): string | undefined => value,
): Omit<Call, 'scopes'> {
  const { method, headers, via } = request;
  const kept = request.rawQuery.split('&').flatMap((pair) => {
    const [[name, value] = ['', '']] = new URLSearchParams(pair);
    const edited =
      !pair || name === WAIT_PARAMETER || (name === 'ns' && via === 'port') ? undefined : edit(name, value);
    return edited === undefined ? [] : edited === value ? pair : `${name}=${encodeURIComponent(edited)}`;
  });
  const hasBody = Boolean(headers['transfer-encoding']) || Number(headers['content-length']) > 0;
  return {
    method,
    path: `${pathname}${kept.length > 0 ? `?${kept.join('&')}` : ''}`,
    headers: endToEnd(headers),
    body: hasBody ? request.body : undefined,
    signal: request.left(),
  };
}

/** Upstream's answer for the client. Links to upstream itself are made to lead back through us. */
export function upstreamReply(
  request: RegistryRequest,
  { root }: Endpoint,
  answer: Response,
): Reply & { body: StreamedBody } {
  const throughUs = (link: string): string => {
    const path = root.fromUpstream(link);
    return /^\/(?!\/)/.test(path) ? locationOf(request, path) : path;
  };
  const { location, link } = answer.headers;
  const headers = {
    ...endToEnd(answer.rawHeaders),
    ...(location && { location: throughUs(location) }),
    ...(link && { link: link.replace(/<([^>]*)>/g, (_, url: string) => `<${throughUs(url)}>`) }),
    [SOURCE_HEADER]: 'upstream',
  };
  const body = { chunks: request.method === 'HEAD' ? [] : answer.body, close: () => answer.discard() };
  return { status: answer.status, reason: answer.statusText, headers, body };
}
