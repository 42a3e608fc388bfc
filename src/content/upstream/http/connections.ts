import { lookup } from 'node:dns/promises';
import type { Socket } from 'node:net';
import type { SecureContext } from 'node:tls';
import type { buildConnector, Dispatcher } from 'undici';
import { lazy } from '../../../base/async/lazy.js';
import { limits } from '../../../base/limits.js';
import { dial } from '../../../base/net/dial.js';
import { proxyAuthorization } from '../../../base/net/proxy-rules.js';
import { hostnameOf } from '../../../base/oci/reference.js';
import type { Timeouts } from '../../../base/timeouts.js';

const undici = lazy<typeof import('undici')>('undici');

type Target = Pick<buildConnector.Options, 'protocol' | 'hostname' | 'port' | 'host' | 'servername'>;

async function connectTo(
  target: Target,
  secure: buildConnector.connector,
  timeouts: Timeouts,
): Promise<Socket> {
  const isTls = target.protocol === 'https:';
  const port = Number(target.port || (isTls ? 443 : 80));
  const options = { port, keepAlive: true, keepAliveInitialDelay: 15_000 };
  const socket = await dial(await lookup(target.hostname, { all: true }), options, timeouts);
  if (!isTls) return socket;
  return new Promise((resolve, reject) =>
    secure({ ...target, httpSocket: socket }, (...[error, tls]) => (error ? reject(error) : resolve(tls))),
  );
}

/** The kept-alive connections to one origin. */
export class Connections {
  readonly dispatcher: Dispatcher;
  /** When the origin last answered. */
  answeredAt = 0;
  open = 0;
  private readonly spares = new Set<Promise<Socket | undefined>>();
  /** Undefined behind a corporate proxy, where undici makes the connections. */
  private readonly secure?: buildConnector.connector;

  constructor(
    proxy: URL | undefined,
    readonly trust: SecureContext | undefined,
    private readonly timeouts: Timeouts,
  ) {
    const { Agent, ProxyAgent } = undici();
    const tls = { secureContext: trust, rejectUnauthorized: true, timeout: timeouts.upstreamConnect };
    const common = {
      keepAliveTimeout: 30_000,
      keepAliveMaxTimeout: 30_000,
      maxHeaderSize: limits.headerBytes,
    };
    this.secure = proxy ? undefined : undici().buildConnector(tls);
    this.dispatcher = proxy
      ? new ProxyAgent({
          ...common,
          uri: proxy.origin,
          token: proxyAuthorization(proxy),
          requestTls: tls,
          proxyTls: { ...tls, autoSelectFamilyAttemptTimeout: timeouts.addressAttempt },
          proxyTunnel: false,
        })
      : new Agent({
          ...common,
          connect: (target, done) =>
            void this.connect(target).then(
              (socket) => done(null, socket),
              (error: Error) => done(error, null),
            ),
        });
    this.dispatcher.on('connect', () => this.open++).on('disconnect', () => this.open--);
  }

  private async connect(target: Target): Promise<Socket> {
    const [spare] = this.spares;
    if (spare) this.spares.delete(spare);
    const socket = await spare;
    return socket?.writable && socket.readable ? socket : connectTo(target, this.secure!, this.timeouts);
  }

  /** Opens connections until there are `count`, so that the next requests need not wait for a handshake. */
  prepare({ protocol, host, port }: URL, count: number): void {
    if (!this.secure) return;
    // The request that asks for them has a connection of its own, even if that is not open yet.
    while (Math.max(this.open, 1) + this.spares.size < count)
      this.addSpare(
        connectTo({ protocol, host, port, hostname: hostnameOf(host) }, this.secure, this.timeouts),
      );
  }

  private addSpare(connecting: Promise<Socket>): void {
    const forget = (): undefined => void this.spares.delete(spare);
    const spare = connecting.then((socket) => socket.on('error', forget).on('close', forget), forget);
    this.spares.add(spare);
    setTimeout(() => {
      if (this.spares.delete(spare)) void spare.then((socket) => socket?.destroy());
    }, this.timeouts.spareUpstreamConnection).unref();
  }

  /** Takes no more requests, and closes when those under way have ended. */
  retire(): Promise<void> {
    return this.dispatcher.close().catch(() => undefined);
  }
}
