import type { Server } from 'node:http';
import type { Duplex } from 'node:stream';
import { codeOf } from '../errors.js';
import { limits } from '../limits.js';
import { RegistryError } from '../oci/errors.js';
import type { Timeouts } from '../timeouts.js';
import { reasonPhrase } from './reply.js';

export function applyLimits(server: Server, timeouts: Timeouts): void {
  // proxy-chain makes its server without options, but Node reads these when they are needed.
  Object.assign(server, {
    maxHeaderSize: limits.headerBytes,
    connectionsCheckingInterval: Math.ceil(timeouts.requestHeaders / 15),
  });
  server.headersTimeout = timeouts.requestHeaders;
  server.keepAliveTimeout = timeouts.keepAlive;
  // A slow upload may take any time, as long as it moves.
  server.requestTimeout = 0;
  server.timeout = timeouts.stalledTransfer;
}

/** Writes an error on a raw socket, such as that of a CONNECT, and closes it. */
export function refuse(socket: Duplex, { status, message, headers }: RegistryError): void {
  if (!socket.writable) return void socket.destroy();
  const body = `${message}\n`;
  const all = {
    ...headers,
    'content-type': 'text/plain; charset=utf-8',
    'content-length': Buffer.byteLength(body),
    connection: 'close',
  };
  const lines = Object.entries(all).map(([name, value]) => `${name}: ${value}\r\n`);
  socket.end(`HTTP/1.1 ${status} ${reasonPhrase(message)}\r\n${lines.join('')}\r\n${body}`);
  // Closing with unread input would reset the connection and lose the answer.
  socket.resume();
  setTimeout(() => socket.destroy(), 1000).unref();
}

export function refuseMalformed(error: Error, socket: Duplex, timeouts: Timeouts): void {
  const code = codeOf(error) ?? '';
  if (socket.writableEnded) return;
  if (code === 'HPE_HEADER_OVERFLOW') {
    refuse(
      socket,
      new RegistryError(431, 'SIZE_INVALID', `the headers are over the limit of ${limits.headerBytes} bytes`),
    );
  } else if (code === 'ERR_HTTP_REQUEST_TIMEOUT') {
    refuse(
      socket,
      new RegistryError(408, 'UNSUPPORTED', `no request came in ${timeouts.requestHeaders / 1000} s`),
    );
  } else if (code.startsWith('HPE_') && code !== 'HPE_INVALID_EOF_STATE') {
    // Docker first tries TLS on a plain port. It falls back to HTTP only if it gets an HTTP answer.
    refuse(socket, new RegistryError(400, 'UNSUPPORTED', 'this is not an HTTP request'));
  } else socket.destroy();
}
