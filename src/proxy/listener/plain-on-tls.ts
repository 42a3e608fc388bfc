import type { Server, Socket } from 'node:net';
import { INSTANCE_HEADER } from '../../base/http/headers.js';
import { refuse } from '../../base/http/server-limits.js';
import { plainAddress } from '../../base/net/addresses.js';
import { asRegistryError, RegistryError } from '../../base/oci/errors.js';
import type { Timeouts } from '../../base/timeouts.js';
import type { AccessControl } from '../access/access-control.js';

const TLS_HANDSHAKE = 0x16;

/**
 * Lets a TLS listener answer plain HTTP: `/healthz` works, and anything else is told to use https. A k3s node looks
 * for the proxy with BusyBox's wget, which speaks no TLS.
 */
export function answerPlainClients(
  server: Server,
  accessControl: AccessControl,
  instance: string,
  timeouts: Timeouts,
): void {
  const [startTls] = server.listeners('connection') as [(this: Server, socket: Socket) => void];
  const answer = async (socket: Socket, start: string): Promise<void> => {
    await accessControl.admit(socket, { address: plainAddress(socket.remoteAddress) });
    if (!start.startsWith('GET /healthz '))
      throw new RegistryError(400, 'UNSUPPORTED', 'this port speaks TLS; use https://');
    socket
      .end(
        `HTTP/1.1 200 OK\r\n${INSTANCE_HEADER}: ${instance}\r\nContent-Length: 3\r\nConnection: close\r\n\r\nok\n`,
      )
      .resume();
  };
  server.off('connection', startTls).on('connection', (socket: Socket) => {
    const deadline = setTimeout(() => socket.destroy(), timeouts.handshake).unref();
    socket
      .on('error', () => undefined)
      .once('readable', () => {
        const start = socket.read() as Buffer | null;
        if (!start) return void socket.destroy();
        if (start[0] !== TLS_HANDSHAKE)
          return void answer(socket, start.toString('latin1', 0, 20)).catch((error: unknown) =>
            refuse(socket, asRegistryError(error)),
          );
        clearTimeout(deadline);
        socket.unshift(start);
        startTls.call(server, socket);
      });
  });
}
