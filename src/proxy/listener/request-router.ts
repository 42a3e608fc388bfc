import type { IncomingMessage, ServerResponse } from 'node:http';
import { TLSSocket } from 'node:tls';
import { memoized } from '../../base/async/memoized.js';
import { NODE_HEADER } from '../../base/http/headers.js';
import { errorReply, writeReply } from '../../base/http/reply.js';
import { isExpectedHost, ownNames, UNPROXIED_ALIASES } from '../../base/net/host-names.js';
import { asRegistryError, denied, type RegistryError } from '../../base/oci/errors.js';
import { hostnameOf } from '../../base/oci/reference.js';
import type { Registry } from '../../base/settings/registries.js';
import type { Settings } from '../../base/settings/settings.js';
import type { UnconfiguredHosts } from '../../resolve/advice/unconfigured-hosts.js';
import type { AccessControl } from '../access/access-control.js';
import type { Client } from '../access/client.js';
import type { RegistryApi } from '../registry/api.js';
import type { Audit } from '../registry/audit.js';
import { parseRequest, type RegistryRequest } from '../registry/request.js';
import { TOKEN_PATH } from '../registry/route.js';
import type { Interception } from './interceptor.js';
import type { StatusRoutes } from './status-routes.js';

const schemeOf = ({ socket }: IncomingMessage): string => (socket instanceof TLSSocket ? 'https' : 'http');

/** Turns an admitted request into a reply from the registry API or the status routes. */
export class RequestRouter {
  private readonly names = memoized(
    (access: Settings['access']) =>
      new Set([
        ...ownNames(access.hostnames),
        ...UNPROXIED_ALIASES,
        ...this.settings.registries.all().map(({ name }) => hostnameOf(name)),
      ]),
  );

  constructor(
    private readonly settings: Settings,
    private readonly accessControl: AccessControl,
    private readonly api: RegistryApi,
    private readonly statusRoutes: StatusRoutes,
    private readonly audit: Audit,
    private readonly unconfigured: UnconfiguredHosts,
  ) {}

  /**
   * Handles a request inside an intercepted CONNECT. The login is checked for each one, so that a removed user is
   * locked out at once.
   */
  async intercepted(
    request: IncomingMessage,
    response: ServerResponse,
    interception: Interception,
  ): Promise<void> {
    const { host, address, ports, proxyAuthorization } = interception;
    const current = this.settings.registries.find(interception.registry.name);
    // The registry was removed from the settings. Close this connection, so that the client's next one is a plain
    // tunnel.
    if (!current) response.shouldKeepAlive = false;
    const registry = current ?? interception.registry;
    const client = { address, ports };
    try {
      await this.accessControl.logIn(client, proxyAuthorization, 'proxy');
      if (!request.url?.startsWith('/')) throw denied('a tunnel to a registry takes paths only');
      const baseUrl = `${schemeOf(request)}://${host.replace(schemeOf(request) === 'https' ? /:443$/ : /:80$/, '')}`;
      await this.proxied(request, response, client, registry, baseUrl, request.url);
    } catch (error) {
      await writeReply(response, errorReply(this.logRefusal(client, host, error, true)));
    }
  }

  async proxied(
    request: IncomingMessage,
    response: ServerResponse,
    client: Client,
    registry: Registry,
    baseUrl: string,
    target: string,
  ): Promise<void> {
    const { authorization } = request.headers;
    const parsed = { ...parseRequest(request, response, target), client, registry, baseUrl, authorization };
    await writeReply(response, await this.api.handle({ ...parsed, via: 'proxy', portLogin: false }));
  }

  /** Handles a request to the port itself, which serves as a registry, a containerd mirror and the status page. */
  async direct(request: IncomingMessage, response: ServerResponse, client: Client): Promise<void> {
    const { registries } = this.settings;
    const { host = '', authorization } = request.headers;
    const named = registries.find(host);
    if (!named && !isExpectedHost(host, this.names(this.settings.access)))
      throw denied(`unexpected Host "${host}"; if it is this proxy's name, add it to access.hostnames`);
    const parsed = parseRequest(request, response, request.url ?? '');
    const { pathname, query } = parsed;
    const namespace = query.get('ns');
    // A wired node logs in with a header of its own, but containerd leaves that out when it asks for a registry
    // token. Such a request needs no login, since the token holds only the asker's own credentials.
    const asksForToken =
      pathname === TOKEN_PATH && request.method === 'GET' && Boolean(query.get('scope')?.trim());
    const portLogin =
      this.accessControl.requiresLogin &&
      !asksForToken &&
      !this.accessControl.logInNode(client, request.headers[NODE_HEADER]);
    // A node that uses the port as a mirror opens no tunnel, so its unconfigured hosts are noticed here.
    if (namespace && !portLogin && !asksForToken && !registries.find(namespace))
      await this.unconfigured.askedOfMirror(namespace);
    const scheme = request.headers['x-forwarded-proto'] === 'https' ? 'https' : schemeOf(request);
    const routed: RegistryRequest = {
      ...parsed,
      client,
      via: 'port',
      baseUrl: `${scheme}://${host}`,
      registry:
        namespace === null
          ? (named ?? registries.find(`localhost:${request.socket.localPort}`))
          : registries.find(namespace),
      authorization: portLogin ? undefined : authorization,
      portLogin,
    };
    if (portLogin && !this.statusRoutes.isPublic(pathname) && !this.api.isDelivery(routed))
      await this.accessControl.logIn(client, authorization, 'port');
    const handler = /^\/v2(\/|$)/.test(pathname) ? this.api : this.statusRoutes;
    await writeReply(response, await handler.handle(routed));
  }

  /**
   * Logs a request that the listener refused. A first 401, before the client has tried its login, is normal and no
   * warning.
   */
  logRefusal(client: Client, subject: string, thrown: unknown, triedLogin: boolean): RegistryError {
    const error = asRegistryError(thrown);
    const routine =
      error.status === 404 || (error.status === 401 && !triedLogin && !/\/(manifests|blobs)\//.test(subject));
    this.audit.failure(client, subject, error, routine ? 'debug' : undefined);
    return error;
  }
}
