import type { IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import { pipeline } from 'node:stream';
import type { SecureContext } from 'node:tls';
import { messageOf } from '../../base/errors.js';
import { dialHost } from '../../base/net/dial.js';
import { proxyAuthorization } from '../../base/net/proxy-rules.js';
import { startTls } from '../../base/net/start-tls.js';
import { portOf } from '../../base/net/urls.js';
import { badGateway } from '../../base/oci/errors.js';
import { hostnameOf } from '../../base/oci/reference.js';
import type { Timeouts } from '../../base/timeouts.js';
import type { Destination } from './destinations.js';

/**
 * Rebuilds a request's first line and headers. Headers that match `without` are left out, and `extra` ones are
 * added.
 */
export function requestHead(
  { method, rawHeaders }: IncomingMessage,
  target: string,
  without: RegExp,
  extra: string[] = [],
): Buffer {
  const headers = rawHeaders.flatMap((name, index) =>
    index % 2 === 0 && !without.test(name) ? [`${name}: ${rawHeaders[index + 1]}`] : [],
  );
  return Buffer.from([`${method} ${target} HTTP/1.1`, ...headers, ...extra, '', ''].join('\r\n'), 'latin1');
}

/** Forwards a plain-HTTP request that changes protocol, such as a WebSocket, which proxy-chain does not. */
export async function forwardUpgrade(
  request: IncomingMessage,
  client: Socket,
  head: Buffer,
  { proxy, addresses }: Destination,
  proxyTrust: () => SecureContext,
  timeouts: Timeouts,
): Promise<void> {
  const target = new URL(request.url ?? '');
  const next = proxy ?? target;
  const open = async (): Promise<Socket> => {
    const socket = await dialHost(
      hostnameOf(next.host),
      { port: portOf(next), allowHalfOpen: true },
      timeouts,
      addresses,
    );
    return next.protocol === 'https:' ? startTls(socket, next, { secureContext: proxyTrust() }) : socket;
  };
  const server = await open().catch((error: unknown) => {
    throw badGateway(`cannot reach ${next.host}: ${messageOf(error)}`);
  });
  client.once('close', () => server.end());
  const login = proxy && proxyAuthorization(proxy);
  const line = proxy ? target.href : `${target.pathname}${target.search}`;
  server.write(
    Buffer.concat([
      requestHead(request, line, /^proxy-/i, login ? [`Proxy-Authorization: ${login}`] : []),
      head,
    ]),
  );
  pipeline(client, server, client, (error) => error && server.destroy());
}
