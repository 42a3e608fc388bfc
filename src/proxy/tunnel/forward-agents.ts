import { type ClientRequestArgs, Agent as HttpAgent, type ServerResponse } from 'node:http';
import { Agent as HttpsAgent, type RequestOptions } from 'node:https';
import { isIP } from 'node:net';
import type { Duplex } from 'node:stream';
import type { SecureContext } from 'node:tls';
import { reasonPhrase } from '../../base/http/reply.js';
import { dialHost } from '../../base/net/dial.js';
import type { Timeouts } from '../../base/timeouts.js';
import type { Destination } from './destinations.js';

// The agents with which proxy-chain forwards. They keep no connections alive, since one that was allowed for one
// client must not serve another.

/**
 * Connects to the addresses that `Destinations` checked. If there are none, the host is the upstream proxy, and is
 * looked up.
 */
export class DirectAgent extends HttpAgent {
  constructor(
    private readonly destination: Destination,
    private readonly timeouts: Timeouts,
    private readonly onClose: () => void,
  ) {
    super();
  }

  override createConnection(
    { host, port }: ClientRequestArgs,
    done: (error: Error | null, socket: Duplex) => void,
  ): undefined {
    dialHost(host ?? '', { port: Number(port) }, this.timeouts, this.destination.addresses).then(
      (socket) => done(null, socket.once('close', this.onClose)),
      done as (error: Error) => void,
    );
    return undefined;
  }
}

/**
 * Connects to an upstream proxy over TLS. It sets the server name, which Node would take from the Host header, and
 * that names the target.
 */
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
 * Cleans up the status line that proxy-chain copies from a server. Node parses some status lines that it refuses to
 * send, and the error for those would go uncaught.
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
