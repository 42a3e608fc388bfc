import { once } from 'node:events';
import type { IncomingMessage } from 'node:http';
import { connect, isIP, type Socket } from 'node:net';
import { pipeline } from 'node:stream';
import { connect as connectTls } from 'node:tls';
import { messageOf } from '../async/failure.js';
import { proxyAuthorization } from '../config/proxy-rules.js';
import { portOf } from '../config/values.js';
import { badGateway } from '../oci/errors.js';
import { hostnameOf } from '../oci/reference.js';
import type { Destination } from './destinations.js';

/** A request's line and headers as they came, less some headers. */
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
  { proxy, lookup }: Destination,
): Promise<void> {
  const target = new URL(request.url ?? '');
  const next = proxy ?? target;
  const address = {
    host: hostnameOf(next.host),
    port: portOf(next),
    lookup,
    allowHalfOpen: true,
    noDelay: true,
  };
  const secure = next.protocol === 'https:';
  const server = secure
    ? connectTls({ ...address, servername: isIP(address.host) ? undefined : address.host })
    : connect(address);
  client.once('close', () => server.end());
  await once(server, secure ? 'secureConnect' : 'connect').catch((error: unknown) => {
    throw badGateway(`cannot reach ${next.host}: ${messageOf(error)}`);
  });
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
