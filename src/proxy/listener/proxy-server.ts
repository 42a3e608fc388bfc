import { within } from '../../base/async/deadline.js';
import type { Context } from '../../base/context.js';
import { messageOf } from '../../base/errors.js';
import type { ListenAddress } from '../../base/net/own-port.js';
import type { Leaf } from '../../base/tls/authority.js';
import { Listener, type ListenerParts } from './listener.js';

/** Picks up a renewed certificate file, and renews our own long before it ends. */
const RENEW_EVERY = 60 * 60 * 1000;

interface Parts extends ListenerParts, Pick<Context, 'log'> {
  certificate: () => Promise<Leaf | undefined>;
}

/** The proxy's server: one `Listener` for each listen address, with their certificate and their shutdown. */
export class ProxyServer {
  private readonly listeners: Listener[] = [];
  private renewal?: NodeJS.Timeout;

  constructor(private readonly parts: Parts) {}

  /** Gives the ports that were really bound. */
  async listen(addresses: ListenAddress[]): Promise<ListenAddress[]> {
    const tls = await this.parts.certificate();

    for (const address of addresses) {
      const listener = new Listener(address, this.parts, tls);
      await listener.listen();
      this.listeners.push(listener);
      this.parts.registries.addOwnPort(listener.port);
    }
    if (tls) this.renewal = setInterval(() => void this.renew(), RENEW_EVERY).unref();
    return this.listeners.map(({ host, port }) => ({ host, port }));
  }

  async renew(): Promise<void> {
    try {
      const tls = await this.parts.certificate();
      for (const { server } of this.listeners)
        if (tls && 'setSecureContext' in server) server.setSecureContext(tls);
    } catch (error) {
      this.parts.log.error(
        { event: 'renewal-failure' },
        `cannot renew the listener's certificate: ${messageOf(error)}`,
      );
    }
  }

  /**
   * Stops accepting connections, so that a balancer sends them elsewhere, and waits for what is under way. The
   * daemon pushes to the same port, so it stays open while `delivering` is true.
   */
  async drain(deadline: AbortSignal, delivering: () => boolean): Promise<boolean> {
    const stopAccepting = (): void => {
      if (!delivering()) for (const listener of this.listeners) listener.stopAccepting();
    };
    stopAccepting();
    const timer = setInterval(stopAccepting, 100);
    return this.parts.tracker.drain(deadline).finally(() => clearInterval(timer));
  }

  async close(): Promise<void> {
    clearInterval(this.renewal);
    this.parts.interceptor.close();
    for (const listener of this.listeners) listener.stopAccepting();
    await within(1000, Promise.allSettled(this.listeners.map((listener) => listener.close(true))));
  }
}
