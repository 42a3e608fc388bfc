import { Agent as HttpAgent, type ClientRequestArgs, type ServerResponse } from 'node:http';
import { Agent as HttpsAgent, type RequestOptions } from 'node:https';
import { isIP, type Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import type { SecureContext } from 'node:tls';
import { limits } from '../config/limits.js';
import { reasonPhrase } from '../registry/reply.js';
import { dial } from '../upstream/dial.js';
import { addressesOf } from '../upstream/servers.js';
import type { Destination } from './destinations.js';

// What proxy-chain forwards with. No agent pools: a connection that one client was allowed must not serve another.

/** Connects to the addresses that were judged; or, without any, to the upstream proxy. */
export class DirectAgent extends HttpAgent {
  constructor(
    private readonly destination: Destination,
    private readonly onClose: () => void,
  ) {
    super();
  }

  override createConnection(
    { host, port }: ClientRequestArgs,
    done: (error: Error | null, socket: Duplex) => void,
  ): undefined {
    const connect = async (): Promise<Socket> =>
      dial(this.destination.addresses ?? (await addressesOf(host ?? '', limits.upstreamConnect)), {
        port: Number(port),
      });
    connect().then(
      (socket) => done(null, socket.once('close', this.onClose)),
      done as (error: Error) => void,
    );
    return undefined;
  }
}

/** Node takes the name to verify from the Host header, which in a proxy request is the target's. */
export class TlsProxyAgent extends HttpsAgent {
  constructor(
    private readonly trust: () => SecureContext,
    private readonly onClose: () => void,
  ) {
    super();
  }

  override createConnection(options: RequestOptions): Duplex | null | undefined {
    const host = options.host ?? '';
    return super
      .createConnection({
        ...options,
        servername: isIP(host) ? '' : host,
        secureContext: this.trust(),
      } as RequestOptions)
      ?.once('close', this.onClose);
  }
}

/**
 * proxy-chain hands on a server's status line as it came. Node refuses some that it has itself parsed, and
 * then throws again for whatever else is written, where nothing catches it.
 */
export function tolerateOddStatus(response: ServerResponse): void {
  const writeHead = response.writeHead.bind(response) as (
    status: number,
    ...rest: unknown[]
  ) => ServerResponse;
  response.writeHead = (status: number, reason?: unknown, ...rest: unknown[]) => {
    if (status < 200) return writeHead(502, 'Bad Gateway', ...rest);
    return writeHead(status, typeof reason === 'string' ? reasonPhrase(reason) : reason, ...rest);
  };
}
