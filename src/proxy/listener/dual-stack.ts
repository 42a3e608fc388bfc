import { once } from 'node:events';
import { Server as NetServer } from 'node:net';
import { Server as ProxyChain } from 'proxy-chain';
import { codeOf, messageOf } from '../../base/errors.js';
import { answersOnLoopback } from '../../base/os/ports.js';

/** proxy-chain's server, bound to both IP families and with errors that name their fix. */
export class DualStackServer extends ProxyChain {
  private ipv6?: NetServer;

  override async listen(): Promise<void> {
    await this.bind().catch((cause: unknown) => {
      const problems: Record<string, string> = {
        EADDRINUSE: 'the port is in use; stop what uses it, or choose another with --listen',
        EACCES: 'this user may not use that port; choose one above 1023 with --listen',
        EADDRNOTAVAIL: 'this machine has no such address',
      };
      throw new Error(
        `cannot listen on ${this.host ?? ''}:${this.port}: ${problems[codeOf(cause) ?? ''] ?? messageOf(cause)}`,
        { cause },
      );
    });
    this.server.on('error', () => undefined);
  }

  private async bind(): Promise<void> {
    if (await answersOnLoopback(this)) throw Object.assign(new Error('in use'), { code: 'EADDRINUSE' });
    await (this.host === undefined ? this.listenEverywhere() : super.listen());
  }

  /**
   * Listens on IPv4 and IPv6 with a socket for each. With one dual-stack socket, WSL2 would forward only IPv6 to
   * Windows.
   */
  private async listenEverywhere(): Promise<void> {
    this.host = '0.0.0.0';
    await super.listen().finally(() => (this.host = undefined));
    const options = { allowHalfOpen: this.serverType !== 'https', noDelay: true };
    this.ipv6 = new NetServer(options, (socket) => this.server.emit('connection', socket));
    await once(this.ipv6.listen({ host: '::', port: this.port, ipv6Only: true }), 'listening').catch(
      (error: unknown) => {
        // Any other error means that the machine has no IPv6.
        if (codeOf(error) !== 'EADDRINUSE') return;
        this.stopAccepting();
        throw error;
      },
    );
    this.ipv6.on('error', () => undefined);
  }

  /** Uses net's `close`, since http's would also end the idle connections of a pull that is under way. */
  stopAccepting(): void {
    for (const server of [this.server, this.ipv6])
      if (server?.listening) NetServer.prototype.close.call(server);
  }
}
