import { lookup } from 'node:dns/promises';
import type { SecureContext } from 'node:tls';
import type { buildConnector, Dispatcher } from 'undici';
import { lazy } from '../../async/lazy.js';
import { limits } from '../../limits.js';
import { dial } from '../../net/dial.js';
import { proxyAuthorization } from '../../net/proxy-rules.js';

const undici = lazy<typeof import('undici')>('undici');

function connector(tls: object): buildConnector.connector {
  const secure = undici().buildConnector(tls);
  return (target, done) => {
    const isTls = target.protocol === 'https:';
    const port = Number(target.port || (isTls ? 443 : 80));
    lookup(target.hostname, { all: true })
      .then((addresses) => dial(addresses, { port, keepAlive: true, keepAliveInitialDelay: 15_000 }))
      .then((socket) => (isTls ? secure({ ...target, httpSocket: socket }, done) : done(null, socket)))
      .catch((error: Error) => done(error, null));
  };
}

/** The kept-alive connections to one origin. */
export class Connections {
  readonly dispatcher: Dispatcher;
  /** When the origin last answered. */
  answeredAt = 0;
  open = 0;

  constructor(
    proxy: URL | undefined,
    readonly trust: SecureContext | undefined,
  ) {
    const { Agent, ProxyAgent } = undici();
    const tls = { secureContext: trust, rejectUnauthorized: true, timeout: limits.upstreamConnect };
    const common = {
      keepAliveTimeout: 30_000,
      keepAliveMaxTimeout: 30_000,
      maxHeaderSize: limits.headerBytes,
    };
    this.dispatcher = proxy
      ? new ProxyAgent({
          ...common,
          uri: proxy.origin,
          token: proxyAuthorization(proxy),
          requestTls: tls,
          proxyTls: { ...tls, autoSelectFamilyAttemptTimeout: limits.addressAttempt },
          proxyTunnel: false,
        })
      : new Agent({ ...common, connect: connector(tls) });
    this.dispatcher.on('connect', () => this.open++).on('disconnect', () => this.open--);
  }

  /** Takes no more requests, and closes when those under way have ended. */
  retire(): Promise<void> {
    return this.dispatcher.close().catch(() => undefined);
  }
}
