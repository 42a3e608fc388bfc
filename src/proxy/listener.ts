import { once } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { Server as NetServer, type Socket } from 'node:net';
import type { SecureContext } from 'node:tls';
import { type PrepareRequestFunctionResult, Server as ProxyChain } from 'proxy-chain';
import { codeOf, messageOf } from '../async/failure.js';
import { plainAddress } from '../config/addresses.js';
import { limits } from '../config/limits.js';
import type { Registries } from '../config/registries.js';
import { type ListenAddress, parseHttpUrl, portOf } from '../config/values.js';
import type { Relay } from '../daemon/relay.js';
import { RegistryError } from '../oci/errors.js';
import { errorReply, writeReply } from '../registry/reply.js';
import type { Client } from '../registry/request.js';
import type { Leaf } from '../tls/authority.js';
import type { AccessControl } from './access-control.js';
import type { ConnectionTracker } from './connection-tracker.js';
import type { Destination, Destinations } from './destinations.js';
import { splice } from './direct-tunnel.js';
import { DirectAgent, TlsProxyAgent, tolerateOddStatus } from './forward-agents.js';
import { applyLimits, refuse, refuseMalformed } from './http-limits.js';
import type { Interceptor } from './interceptor.js';
import { answerPlainClients } from './plain-on-tls.js';
import type { RequestRouter } from './request-router.js';
import type { UnconfiguredHosts } from './unconfigured-hosts.js';
import { forwardUpgrade, requestHead } from './upgrade.js';

export interface ListenerParts {
  registries: Registries;
  accessControl: AccessControl;
  destinations: Destinations;
  interceptor: Interceptor;
  router: RequestRouter;
  tracker: ConnectionTracker;
  /** For an upstream proxy that speaks TLS. */
  proxyTrust: () => SecureContext;
  unconfigured: UnconfiguredHosts;
  instance: string;
  relay: Relay;
}

/** How long a client that is not admitted may take to hear so. */
const UNADMITTED_TIMEOUT = 3000;
const plans = new WeakMap<IncomingMessage, PrepareRequestFunctionResult>();

const clientAt = (socket: Socket): Client => ({ address: plainAddress(socket.remoteAddress) });
/** A URL's query or login may hold secrets. */
const subjectOf = ({ url = '' }: IncomingMessage): string =>
  url.replace(/\?.*|(?<=^|\/\/)[^/]*@/g, '').slice(0, 300);

function targetOf({ method, url = '' }: IncomingMessage): URL {
  const isValid =
    method === 'CONNECT' ? /^(\[[\da-f:.]+\]|[\w.-]+):\d+$/i.test(url) : /^http:\/\//i.test(url);
  const target = isValid ? parseHttpUrl(url) : undefined;
  if (!target)
    throw new RegistryError(
      400,
      'UNSUPPORTED',
      'expected CONNECT host:port, or a request for an http:// URL',
    );
  return target;
}

/** One listen address: admits each client, then tunnels, forwards or intercepts. */
export class Listener extends ProxyChain {
  private readonly returning = new WeakSet<Socket>();
  private readonly relayed = new WeakSet<Socket>();
  private ipv6?: NetServer;

  constructor(
    address: ListenAddress,
    private readonly parts: ListenerParts,
    tls?: Leaf,
  ) {
    const common = { ...address, authRealm: 'autoregistry' };
    super(
      tls
        ? { ...common, serverType: 'https', httpsOptions: { ...tls, handshakeTimeout: limits.handshake } }
        : common,
    );
    this.prepareRequestFunction = ({ request }) => plans.get(request);
    applyLimits(this.server);
    if (tls) answerPlainClients(this.server, parts.accessControl, parts.instance);
    this.server.on(
      'upgrade',
      (request, socket, head) => void this.onUpgrade(request, socket as Socket, head),
    );
    // Also counts connections that are still in their TLS handshake.
    this.server.maxConnections = 2 * limits.connections;
  }

  override async listen(): Promise<void> {
    await (this.host === undefined ? this.listenEverywhere() : super.listen()).catch((cause: unknown) => {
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

  /** WSL2 relays one socket for both families to Windows on IPv6 alone, so each family gets its own. */
  private async listenEverywhere(): Promise<void> {
    this.host = '0.0.0.0';
    await super.listen().finally(() => (this.host = undefined));
    const options = { allowHalfOpen: this.serverType !== 'https', noDelay: true };
    this.ipv6 = new NetServer(options, (socket) => this.server.emit('connection', socket));
    await once(this.ipv6.listen({ host: '::', port: this.port, ipv6Only: true }), 'listening').catch(
      (error: unknown) => {
        // Otherwise the machine has no IPv6.
        if (codeOf(error) !== 'EADDRINUSE') return;
        this.stopAccepting();
        throw error;
      },
    );
    this.ipv6.on('error', () => undefined);
  }

  /** net's close, not http's, which would also end the idle connections of a pull that is under way. */
  stopAccepting(): void {
    for (const server of [this.server, this.ipv6])
      if (server?.listening) NetServer.prototype.close.call(server);
  }

  override onConnection(socket: Socket): void {
    const { tracker, accessControl } = this.parts;
    if (this.returning.has(socket)) return;
    super.onConnection(socket);
    if (socket.destroyed) return;
    socket.once('close', () => tracker.connections--);
    // Ours, proxy-chain's and a pipe's listeners together pass Node's default of ten.
    socket.setMaxListeners(20);
    // Finds peers that vanished, since tunnels may idle without limit.
    socket.setKeepAlive(true, 60_000);
    if (++tracker.connections > limits.connections) {
      return refuse(
        socket,
        new RegistryError(503, 'UNAVAILABLE', `over the limit of ${limits.connections} connections`),
      );
    }
    void accessControl
      .admits(socket)
      .then(
        (admitted) =>
          admitted ||
          setTimeout(() => this.relayed.has(socket) || socket.destroy(), UNADMITTED_TIMEOUT).unref(),
      );
  }

  override onClientError(error: Error, socket: Socket): void {
    refuseMalformed(error, socket);
  }

  /** Admits a proxy request, and says where it wants to go. */
  private async enter(request: IncomingMessage, client: Client): Promise<URL> {
    await this.parts.accessControl.admit(request.socket, client);
    await this.parts.accessControl.logIn(client, request.headers['proxy-authorization'], 'proxy');
    return targetOf(request);
  }

  private plan(request: IncomingMessage, plan: PrepareRequestFunctionResult): void {
    // The login is ours to judge, and proxy-chain refuses kinds that it doesn't know.
    delete request.headers['proxy-authorization'];
    plans.set(request, plan);
  }

  private planOutward(request: IncomingMessage, destination: Destination, response?: ServerResponse): void {
    // After an upgrade that nobody asked for, Node closes the server's connection with neither an answer nor an error.
    const onClose = (): void =>
      void setImmediate(() => response?.headersSent === false && response.destroy());
    this.plan(request, {
      upstreamProxyUrl: destination.proxy?.href,
      httpAgent: new DirectAgent(destination, onClose),
      httpsAgent: new TlsProxyAgent(this.parts.proxyTrust, onClose),
    });
  }

  private plainRegistry(target: URL): ReturnType<Registries['find']> {
    return (
      this.parts.registries.find(target.host) ??
      this.parts.registries.find(`${target.hostname}:${portOf(target)}`)
    );
  }

  override async onRequest(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const { accessControl, router, destinations, tracker } = this.parts;
    const client = clientAt(request.socket);
    if (!request.socket.writable) return;
    tracker.request(response);
    try {
      if (request.url?.startsWith('/')) {
        await accessControl.admit(request.socket, client);
        return await router.direct(request, response, client);
      }
      const target = await this.enter(request, client);
      const registry = this.plainRegistry(target);
      if (registry)
        return await router.proxied(
          request,
          response,
          client,
          registry,
          target.origin,
          `${target.pathname}${target.search}`,
        );
      this.planOutward(request, await destinations.judge(client, target), response);
      request.socket.setTimeout(0);
      tolerateOddStatus(response);
      if (!response.destroyed) await super.onRequest(request, response);
      // proxy-chain leaves the client waiting after an answer that it can't pass on.
      if (!response.writableEnded) response.destroy();
    } catch (error) {
      const refusal = router.logRefusal(
        client,
        subjectOf(request),
        error,
        Boolean(request.headers.authorization),
      );
      await writeReply(response, errorReply(refusal));
    }
  }

  override async onConnect(request: IncomingMessage, socket: Socket, head: Buffer): Promise<void> {
    const { registries, router, destinations, interceptor, tracker } = this.parts;
    const client = clientAt(socket);
    if (!socket.writable) return;
    socket.setTimeout(0);
    // A VM's address need not be admitted: the relay's secret stands for it.
    if (this.parts.relay.callback?.accept(request.url ?? '', socket)) return void this.relayed.add(socket);
    try {
      const target = await this.enter(request, client);
      const host = `${target.hostname}:${portOf(target)}`;
      const registry =
        registries.find(host) ??
        (portOf(target) === 80
          ? registries.find(target.hostname)
          : await this.parts.unconfigured.asked(host));
      if (registry) {
        const interception = {
          registry,
          host,
          address: client.address,
          proxyAuthorization: request.headers['proxy-authorization'],
        };
        this.plan(request, { customConnectServer: await interceptor.serverFor(interception) });
      } else {
        const destination = await destinations.judge(client, target);
        if (socket.destroyed) return;
        tracker.tunnel(socket);
        if (!destination.proxy) {
          return await splice(socket, target, destination, (server) => {
            socket.write('HTTP/1.1 200 Connection Established\r\n\r\n');
            server.write(head);
          });
        }
        this.planOutward(request, destination);
      }
      // The upstream proxy must get the very spelling that was judged.
      request.url = host;
      await super.onConnect(request, socket, head);
    } catch (error) {
      refuse(socket, router.logRefusal(client, subjectOf(request), error, true));
    }
  }

  private async onUpgrade(request: IncomingMessage, socket: Socket, head: Buffer): Promise<void> {
    const { router, destinations, tracker } = this.parts;
    const client = clientAt(socket);
    try {
      const target = request.url?.startsWith('/') ? undefined : await this.enter(request, client);
      if (!target || this.plainRegistry(target)) return this.declineUpgrade(request, socket, head);
      const destination = await destinations.judge(client, target);
      if (socket.destroyed) return;
      tracker.tunnel(socket.setTimeout(0));
      await forwardUpgrade(request, socket, head, destination, this.parts.proxyTrust);
    } catch (error) {
      refuse(socket, router.logRefusal(client, subjectOf(request), error, true));
    }
  }

  /** Some clients offer HTTP/2 this way. The request is read again without the offer. */
  private declineUpgrade(request: IncomingMessage, socket: Socket, head: Buffer): void {
    socket.unshift(
      Buffer.concat([
        requestHead(request, request.url ?? '', /^(upgrade|connection)$/i, ['Connection: close']),
        head,
      ]),
    );
    this.returning.add(socket);
    this.server.emit(this.serverType === 'https' ? 'secureConnection' : 'connection', socket);
  }
}
