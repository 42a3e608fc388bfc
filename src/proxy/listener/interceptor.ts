import { EventEmitter } from 'node:events';
import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { type SecureContext, TLSSocket } from 'node:tls';
import { LRUCache } from 'lru-cache';
import type { Context } from '../../base/context.js';
import { codeOf } from '../../base/errors.js';
import { applyLimits, refuseMalformed } from '../../base/http/server-limits.js';
import { hostnameOf } from '../../base/oci/reference.js';
import type { Peer } from '../../base/os/socket-owner.js';
import type { Registry } from '../../base/settings/registries.js';
import type { Authority } from '../../base/tls/authority.js';

const TLS_HANDSHAKE = 0x16;

/** What a CONNECT told us, for the requests that follow inside it. */
export interface Interception extends Peer {
  registry: Registry;
  /** As the client wrote it. */
  host: string;
  proxyAuthorization?: string;
}

interface Parts extends Pick<Context, 'timeouts' | 'activity' | 'log'> {
  authority: Authority;
  trustAdvice: () => string;
  handle: (request: IncomingMessage, response: ServerResponse, interception: Interception) => void;
}

/** Ends TLS for configured registries, and reads the HTTP inside. */
export class Interceptor {
  private readonly interceptions = new WeakMap<Socket, Interception>();
  private readonly warned = new LRUCache<string, true>({ max: 1000, ttl: 60_000 });
  private readonly http: Server;

  constructor(private readonly parts: Parts) {
    const { timeouts, handle } = parts;
    this.http = createServer((request, response) =>
      handle(request, response, this.interceptions.get(request.socket)!),
    );
    this.http.on('clientError', (error, socket) => refuseMalformed(error, socket, timeouts));
    applyLimits(this.http, timeouts);
    // This server is handed its connections and never listens. But Node enforces `headersTimeout` only after this
    // event.
    this.http.emit('listening');
  }

  /**
   * Makes a server to which proxy-chain can hand one connection. Its certificate is for the CONNECT target, since a
   * client sends no SNI for an IP address.
   */
  async serverFor(interception: Interception): Promise<Server> {
    const context = await this.parts.authority.contextFor(hostnameOf(interception.host));
    const receiver = new EventEmitter().once('connection', (socket: Socket) =>
      this.accept(socket, interception, context),
    );
    return receiver as Server;
  }

  private accept(socket: Socket, interception: Interception, secureContext: SecureContext): void {
    const deadline = setTimeout(() => socket.destroy(), this.parts.timeouts.handshake);
    socket.once('close', () => clearTimeout(deadline));
    const serve = (stream: Socket): void => {
      clearTimeout(deadline);
      this.interceptions.set(stream, interception);
      this.http.emit('connection', stream);
    };
    socket.once('readable', () => {
      const first = socket.read() as Buffer | null;
      if (!first) return void socket.destroy();
      socket.unshift(first);
      // Some clients tunnel plain HTTP too.
      if (first[0] !== TLS_HANDSHAKE) return serve(socket);
      const tls = new TLSSocket(socket, { isServer: true, secureContext, ALPNProtocols: ['http/1.1'] });
      const failed = (error: Error): void => this.explainFailure(interception, error);
      tls.on('error', () => socket.destroy()).once('error', failed);
      tls.once('secure', () => {
        tls.off('error', failed);
        this.parts.activity.distrustfulClients.delete(interception.address);
        serve(tls);
      });
    });
  }

  private explainFailure({ address, host }: Interception, error: Error): void {
    const code = codeOf(error) ?? error.message;
    // These errors mean that the client rejected our certificate. From OpenSSL clients, the alert arrives as a
    // record that can't be decrypted.
    if (!/ALERT_.*(CERTIFICATE|UNKNOWN_CA|DECRYPT_ERROR)|BAD_RECORD_MAC/.test(code)) {
      return this.parts.log.debug(
        { event: 'handshake-failure', client: address },
        `TLS handshake with ${address} for ${host} failed: ${code}`,
      );
    }
    if (this.parts.activity.distrustfulClients.size < 1000)
      this.parts.activity.distrustfulClients.add(address);
    if (this.warned.has(address)) return;
    this.warned.set(address, true);
    this.parts.log.warn(
      { event: 'distrust', client: address },
      `client ${address} rejected our certificate for ${host}; ${this.parts.trustAdvice()}`,
    );
  }

  close(): void {
    this.http.close();
  }
}
