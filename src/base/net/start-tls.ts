import { once } from 'node:events';
import { isIP, type Socket } from 'node:net';
import { connect, type ConnectionOptions, type TLSSocket } from 'node:tls';
import { hostnameOf } from '../oci/reference.js';

/** Starts TLS as a client, on a connection that leads to the URL's host. */
export async function startTls(
  socket: Socket,
  url: URL,
  options: ConnectionOptions,
  signal?: AbortSignal,
): Promise<TLSSocket> {
  const host = hostnameOf(url.host);
  const secure = connect({ socket, host, servername: isIP(host) ? undefined : host, ...options });
  await once(
    secure.on('error', () => undefined),
    'secureConnect',
    { signal },
  );
  return secure;
}
