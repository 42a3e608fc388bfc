import type { IncomingMessage, ServerResponse } from 'node:http';
import { hostname } from 'node:os';
import { TLSSocket } from 'node:tls';
import { memoized } from '../async/memoized.js';
import { HOST_ALIASES, UNPROXIED_ALIASES } from '../cluster/address.js';
import { NODE_HEADER } from '../cluster/hosts-files.js';
import { isExpectedHost } from '../config/addresses.js';
import type { Registry } from '../config/registries.js';
import type { Settings } from '../config/settings.js';
import { asRegistryError, denied, type RegistryError } from '../oci/errors.js';
import { hostnameOf } from '../oci/reference.js';
import type { RegistryApi } from '../registry/api.js';
import type { Audit } from '../registry/audit.js';
import { errorReply, writeReply } from '../registry/reply.js';
import { type Client, parseRequest, type RegistryRequest } from '../registry/request.js';
import { TOKEN_PATH } from '../registry/route.js';
import type { AccessControl } from './access-control.js';
import type { Interception } from './interceptor.js';
import type { StatusRoutes } from './status-routes.js';
import type { UnconfiguredHosts } from './unconfigured-hosts.js';

const schemeOf = ({ socket }: IncomingMessage): string => (socket instanceof TLSSocket ? 'https' : 'http');

/** The names that the port itself goes by, less those of registries. */
export function ownNames({ access }: Pick<Settings, 'access'>): string[] {
  const machine = hostname().toLowerCase();
  const short = machine.split('.')[0] ?? machine;
  return [
    ...new Set([
      ...access.hostnames.map(hostnameOf),
      'localhost',
      machine,
      short,
      `${short}.local`,
      ...HOST_ALIASES,
    ]),
  ];
}

/** Turns an admitted request into a reply from the registry API or the status routes. */
export class RequestRouter {
  private readonly names = memoized(
    (access: Settings['access']) =>
      new Set([
        ...ownNames({ access }),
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

  /** Inside a CONNECT. The login is checked again, so that a removed user is out at once. */
  async intercepted(
    request: IncomingMessage,
    response: ServerResponse,
    interception: Interception,
  ): Promise<void> {
    const { host, address, proxyAuthorization } = interception;
    const current = this.settings.registries.find(interception.registry.name);
    // The registry has left the settings. The client's next connection is a tunnel.
    if (!current) response.shouldKeepAlive = false;
    const registry = current ?? interception.registry;
    const client = { address };
    try {
      await this.accessControl.logIn(client, proxyAuthorization, 'proxy');
      if (!request.url?.startsWith('/')) throw denied('a tunnel to a registry takes paths only');
      const origin = `${schemeOf(request)}://${host.replace(schemeOf(request) === 'https' ? /:443$/ : /:80$/, '')}`;
      await this.proxied(request, response, client, registry, origin, request.url);
    } catch (error) {
      await writeReply(response, errorReply(this.logRefusal(client, host, error, true)));
    }
  }

  async proxied(
    request: IncomingMessage,
    response: ServerResponse,
    client: Client,
    registry: Registry,
    origin: string,
    target: string,
  ): Promise<void> {
    const { authorization } = request.headers;
    const parsed = { ...parseRequest(request, response, target), client, registry, origin, authorization };
    await writeReply(response, await this.api.handle({ ...parsed, via: 'proxy', portLogin: false }));
  }

  /** Sent to the port itself: a registry, a containerd mirror, or the status routes. */
  async direct(request: IncomingMessage, response: ServerResponse, client: Client): Promise<void> {
    const { registries } = this.settings;
    const { host = '', authorization } = request.headers;
    const named = registries.find(host);
    if (!named && !isExpectedHost(host, this.names(this.settings.access)))
      throw denied(`unexpected Host "${host}"; if it is this proxy's name, add it to access.hostnames`);
    const parsed = parseRequest(request, response, request.url ?? '');
    const { pathname, query } = parsed;
    const namespace = query.get('ns');
    // A node's token has a header of its own, which leaves Authorization to its pull secrets.
    // containerd leaves it out when it asks for a registry token, which only seals the asker's own credentials.
    const asksForToken =
      pathname === TOKEN_PATH && request.method === 'GET' && Boolean(query.get('scope')?.trim());
    const portLogin =
      this.accessControl.requiresLogin &&
      !asksForToken &&
      !this.accessControl.logInNode(client, request.headers[NODE_HEADER]);
    // Such a node makes no tunnel, which is where other clients' hosts are noticed.
    if (namespace && !portLogin && !asksForToken && !registries.find(namespace))
      await this.unconfigured.asked(namespace);
    const scheme = request.headers['x-forwarded-proto'] === 'https' ? 'https' : schemeOf(request);
    const routed: RegistryRequest = {
      ...parsed,
      client,
      via: 'port',
      origin: `${scheme}://${host}`,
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

  /** Logs a refusal by the listener. A client's first try without its login is only part of the protocol. */
  logRefusal(client: Client, subject: string, thrown: unknown, triedLogin: boolean): RegistryError {
    const error = asRegistryError(thrown);
    const routine =
      error.status === 404 || (error.status === 401 && !triedLogin && !/\/(manifests|blobs)\//.test(subject));
    this.audit.failure(client, subject, error, routine);
    return error;
  }
}
