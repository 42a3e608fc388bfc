import { LATE, within } from '../async/deadline.js';
import { limits } from '../config/limits.js';
import type { Registry } from '../config/registries.js';
import { ownAddresses } from '../daemon/bridges.js';
import type { Daemon } from '../daemon/daemon.js';
import { DELIVERY_REPOSITORY, type ExpectedPushes } from '../daemon/expected-pushes.js';
import { scopeOf } from '../oci/auth.js';
import { isDigest } from '../oci/digest.js';
import { denied, manifestUnknown, RegistryError } from '../oci/errors.js';
import { formatImageName, isTag, repositoryOf } from '../oci/reference.js';
import type { RepositoryView } from '../resolve/answer.js';
import type { Origin } from '../store/catalog.js';
import { UpstreamRefusal, UpstreamRepository } from '../upstream/upstream-repository.js';
import type { Upstream } from '../upstream/upstream.js';
import type { Audit } from './audit.js';
import type { Caller, ClientAuth } from './client-auth.js';
import type { DaemonPushEndpoint } from './daemon-push-endpoint.js';
import { type Exchange, isRead } from './exchange.js';
import { forward, passOn } from './forward.js';
import type { HostedRegistry } from './hosted-registry.js';
import type { Listings } from './listings.js';
import type { PullHandler } from './pull-handler.js';
import { asRegistryError, sendError, sendJson } from './respond.js';
import { parseRoute, type RepositoryRoute, requireTag } from './route.js';
import type { UpstreamRelay } from './upstream-relay.js';

interface Parts {
  upstreamOf(registry: string): Upstream | undefined;
  daemon: Daemon;
  expectedPushes: ExpectedPushes;
  auth: ClientAuth;
  pulls: PullHandler;
  hosted: HostedRegistry;
  daemonPushes: DaemonPushEndpoint;
  listings: Listings;
  relay: UpstreamRelay;
  audit: Audit;
}

type Listing = Extract<RepositoryRoute, { kind: 'tags' | 'referrers' }>;

/** The distribution API, however a request arrives. */
export class RegistryApi {
  constructor(private readonly parts: Parts) {}

  /** The daemon's repository has a secret of its own, in place of a user's login. */
  isDelivery({ pathname }: Exchange): boolean {
    return (
      pathname.startsWith(`/v2/${DELIVERY_REPOSITORY}/`) && parseRoute(pathname).path === DELIVERY_REPOSITORY
    );
  }

  async handle(exchange: Exchange): Promise<void> {
    try {
      await this.route(exchange);
    } catch (thrown) {
      const { response, request, client, subject, pathname, authorization } = exchange;
      if (response.destroyed) return;
      const error = asRegistryError(thrown);
      // First challenges, and a pusher's questions about what exists, are part of the protocol.
      const isMiss =
        error.status === 404 && (!subject || (subject.includes('@') && request.method === 'HEAD'));
      const routine = isMiss || (error.status === 401 && !authorization && (!subject || !isRead(exchange)));
      this.parts.audit.failure(client, subject ?? `${exchange.origin}${pathname}`, error, routine);
      sendError(response, error);
    }
  }

  private async route(exchange: Exchange): Promise<void> {
    const { auth, expectedPushes, daemonPushes, listings, relay } = this.parts;
    const { registry, response, request, via } = exchange;
    const route = parseRoute(exchange.pathname);
    const upstream = registry && this.parts.upstreamOf(registry.name);
    if (route.kind !== 'other') response.setHeader('docker-distribution-api-version', 'registry/2.0');
    if (via === 'port') {
      if (request.headers.origin && !isRead(exchange)) throw denied('web pages may not write here');
      if (route.path === DELIVERY_REPOSITORY)
        return daemonPushes.handle(exchange, route, auth.isDaemon(exchange));
      // Docker sends credentials only to a registry whose ping asks for them.
      const awaitsDaemon =
        expectedPushes.expecting &&
        request.headers.host === expectedPushes.host &&
        !request.headers.authorization;
      if (route.kind === 'ping' && awaitsDaemon) throw auth.challenge(exchange, 'authentication required');
    }
    if (route.kind === 'token') return auth.issueToken(exchange, upstream);
    if (!registry && route.kind === 'ping' && !exchange.query.has('ns')) return sendJson(response, {});
    if (!registry) throw notConfigured(exchange);
    const caller = auth.identify(exchange);
    if (route.path !== undefined) return this.inRepository(exchange, registry, route, caller);
    if (route.kind === 'ping') return this.ping(exchange, registry, caller, upstream);
    if (upstream) return relay.other(exchange, upstream, caller);
    if (route.kind === 'catalog') return listings.repositories(exchange, registry.name);
    throw new RegistryError(404, 'UNSUPPORTED', 'no such path');
  }

  /** A registry with an upstream always challenges, without asking upstream: that works offline too. */
  private async ping(
    exchange: Exchange,
    registry: Registry,
    caller: Caller,
    upstream?: Upstream,
  ): Promise<void> {
    if (!upstream || exchange.authorization || exchange.portLogin) {
      if (upstream && !caller.claims && caller.identity.kind !== 'proxy') {
        return passOn(
          exchange,
          upstream,
          await forward(exchange, upstream, { identity: caller.identity, scopes: [] }),
        );
      }
      return sendJson(exchange.response, {});
    }
    if (registry.pushTo === 'upstream') {
      const answer = await forward(exchange, upstream, { identity: { kind: 'verbatim' }, scopes: [] });
      if (answer.status !== 401) return passOn(exchange, upstream, answer);
      answer.discard();
    }
    throw this.parts.auth.challenge(exchange, 'authentication required');
  }

  private async inRepository(
    exchange: Exchange,
    registry: Registry,
    route: RepositoryRoute,
    caller: Caller,
  ): Promise<void> {
    const { auth, pulls, hosted, relay } = this.parts;
    const repository = repositoryOf(registry.name, route.path);
    const reference =
      route.kind === 'manifest' ? route.reference : route.kind === 'blob' ? route.digest : undefined;
    exchange.subject = reference === undefined ? repository.name : formatImageName({ repository, reference });
    if (exchange.client.mayUse?.(repository.name) === false)
      throw denied(`${exchange.client.user} may not use ${repository.name}`);
    if (reference !== undefined && !isDigest(reference) && !isTag(reference)) {
      if (isRead(exchange)) throw manifestUnknown(exchange.subject);
      requireTag(reference);
    }
    const upstream = this.parts.upstreamOf(registry.name);
    const remote = upstream && new UpstreamRepository(upstream, repository, caller.identity);
    const view = { registry, repository, remote, fromDaemon: await this.isFromDaemon(exchange) };
    const writing = !isRead(exchange) || route.kind === 'upload';

    if (upstream && (writing || caller.pushing || registry.pushTo === 'upstream'))
      return relay.relay(exchange, view, route, caller);
    if (writing) return hosted.write(exchange, repository, route);
    try {
      switch (route.kind) {
        case 'manifest':
          if (caller.pushing) return await hosted.answerPusher(exchange, repository, route.reference);
          return await pulls.manifest(exchange, view, route.reference);
        case 'blob':
          return await pulls.blob(exchange, view, route.digest);
        default:
          return await this.list(exchange, view, route, caller);
      }
    } catch (error) {
      if (!(error instanceof UpstreamRefusal)) throw error;
      throw auth.refusal(exchange, caller, error.message, scopeOf(repository.path), error.challenge);
    }
  }

  private async isFromDaemon({ request, client, via }: Exchange): Promise<boolean> {
    const sentByIt = await this.parts.daemon.sent(request.headers['user-agent'] ?? '', via === 'proxy');
    return sentByIt && (client.address.startsWith('127.') || ownAddresses().includes(client.address));
  }

  /** Upstream's list where it has one; else what the store knows. */
  private async list(
    exchange: Exchange,
    view: RepositoryView,
    route: Listing,
    caller: Caller,
  ): Promise<void> {
    const { listings, relay } = this.parts;
    const { repository, remote } = view;
    const origins: Origin[] = remote ? ['local', 'cache'] : ['local', 'pushed'];
    if (remote) {
      const known = await listings.knows(repository, origins).catch(() => false);
      const asking = relay.ask(exchange, view, route, caller);
      const answer = known ? await within(limits.revalidate, asking).catch(() => undefined) : await asking;
      const isBuiltOnly =
        answer !== LATE && answer?.status === 404 && (await listings.knows(repository, ['local']));
      const failed =
        answer === LATE || !answer || answer.status === 429 || answer.status >= 500 || isBuiltOnly;
      if (!known || !failed) return passOn(exchange, remote.upstream, await asking);
      void asking.then(
        (unused) => unused.discard(),
        () => undefined,
      );
    }
    return route.kind === 'tags'
      ? listings.tags(exchange, repository, origins)
      : listings.referrers(exchange, repository, route.digest, origins);
  }
}

function notConfigured({ query, request }: Exchange): RegistryError {
  const name = query.get('ns') ?? request.headers.host;
  return new RegistryError(
    404,
    'NAME_UNKNOWN',
    `${name} is not a configured registry; add it under registries, or with --registry`,
  );
}
