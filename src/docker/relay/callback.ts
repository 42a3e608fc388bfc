import { randomBytes } from 'node:crypto';
import { createServer, type Server } from 'node:http';
import type { Socket } from 'node:net';
import type Docker from 'dockerode';
import { LATE, within } from '../../base/async/deadline.js';
import { outwardAddresses, ownAddresses } from '../../base/net/addresses.js';
import { VM_HOST_ALIASES } from '../../base/net/host-names.js';
import { hashName } from '../../base/oci/digest.js';
import type { Timeouts } from '../../base/timeouts.js';
import type { RelayHandler } from './stdio-channel.js';

/**
 * A faster way through the relay, for a VM that can connect back to this machine. A second socat in the relay's
 * container forwards each connection to the proxy's port, as a CONNECT for a secret host name. That name leads only
 * to the delivery endpoint.
 */
export class RelayCallback {
  private readonly secret = `${randomBytes(16).toString('hex')}.invalid`;
  private readonly server: Server;
  private readonly sockets = new Set<Socket>();
  private arrived?: (port: number) => void;

  constructor(
    handler: RelayHandler,
    private readonly timeouts: Timeouts,
  ) {
    this.server = createServer({ requestTimeout: 0, keepAliveTimeout: timeouts.keepAlive });
    this.server.on('request', (request, response) => handler(request, response, () => Promise.resolve()));
  }

  /** Takes over a CONNECT if its target is the secret name. Gives false for any other. */
  accept(target: string, socket: Socket): boolean {
    const [name = '', port] = target.split(':');
    if (hashName(name) !== hashName(this.secret)) return false;
    this.arrived?.(Number(port));
    this.sockets.add(socket.once('close', () => this.sockets.delete(socket)));
    socket.write('HTTP/1.0 200 OK\r\n\r\n');
    this.server.emit('connection', socket);
    return true;
  }

  /**
   * Finds a host name or address at which the container reaches the proxy, and has socat forward `port` to it. False
   * if there is none.
   */
  async open(container: Docker.Container, port: number, proxyPort: number): Promise<boolean> {
    const socat = async (...args: string[]): Promise<unknown> =>
      (await container.exec({ Cmd: ['socat', ...args] })).start({ Detach: true });
    const through = (host: string, id: number): string =>
      `PROXY:${host}:${this.secret}:${id},proxyport=${proxyPort},connect-timeout=2,nodelay`;
    for (const hosts of [VM_HOST_ALIASES, outwardAddresses(ownAddresses()).slice(0, 8)]) {
      const arrival = new Promise<number>((resolve) => (this.arrived = resolve));
      await Promise.all(hosts.map((host, index) => socat('-u', '/dev/null', through(host, index + 1))));
      const id = await within(this.timeouts.relayCallback, arrival);
      if (id === LATE || !hosts[id - 1]) continue;
      await socat(
        '-b',
        '131072',
        `TCP4-LISTEN:${port},bind=127.0.0.1,reuseaddr,nodelay,backlog=64,fork`,
        through(hosts[id - 1]!, id),
      );
      return true;
    }
    return false;
  }

  close(): void {
    for (const socket of this.sockets) socket.destroy();
  }
}
