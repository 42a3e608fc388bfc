import { LATE, within } from '../async/deadline.js';
import { limits } from '../config/limits.js';
import type { Registry } from '../config/registries.js';
import { ownAddresses } from '../daemon/bridges.js';
import type { Daemon } from '../daemon/daemon.js';
import { DELIVERY_REPOSITORY, type ExpectedPushes } from '../daemon/expected-pushes.js';
import { scopeOf } from '../oci/auth.js';
import { isDigest } from '../oci/digest.js';
import { asRegistryError, denied, manifestUnknown, RegistryError } from '../oci/errors.js';
import { formatImageName, isTag, repositoryOf } from '../oci/reference.js';
import type { RepositoryView } from '../resolve/answer.js';
import type { Origin } from '../store/catalog.js';
import { UpstreamRefusal, UpstreamRepository } from '../upstream/upstream-repository.js';
import type { Upstream } from '../upstream/upstream.js';
import type { Upstreams } from '../upstream/upstreams.js';
import type { Audit } from './audit.js';
import type { Caller, ClientAuth } from './client-auth.js';
import type { DaemonPushEndpoint } from './daemon-push-endpoint.js';
import { forward, relayedReply } from './forward.js';
import type { HostedRegistry } from './hosted-registry.js';
import type { Listings } from './listings.js';
import { longPoll } from './long-poll.js';
import type { PullHandler } from './pull-handler.js';
import { errorReply, jsonReply, type Reply } from './reply.js';
import { isRead, type RegistryRequest } from './request.js';
import { parseRoute, referenceOf, type RepositoryRoute, requireTag, type Route } from './route.js';
import type { UpstreamRelay } from './upstream-relay.js';

interface Parts {
  upstreams: Upstreams;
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
  isDelivery({ pathname }: RegistryRequest): boolean {
    return (
      pathname.startsWith(`/v2/${DELIVERY_REPOSITORY}/`) && parseRoute(pathname).path === DELIVERY_REPOSITORY
    );
  }

  async handle(request: RegistryRequest): Promise<Reply> {
    let route: Route | undefined;
    let answer: Reply;
    try {
      route = parseRoute(request.pathname);
      answer = await this.route(request, route);
    } catch (error) {
      answer = this.failure(request, route, asRegistryError(error));
    }
    if (route && route.kind !== 'other') answer.headers['docker-distribution-api-version'] ??= 'registry/2.0';
    return answer;
  }

  private failure(request: RegistryRequest, route: Route | undefined, error: RegistryError): Reply {
    const { client, registry, method, origin, pathname, authorization } = request;
    const subject = registry && route?.path !== undefined ? subjectOf(registry, route) : undefined;
    // First challenges, and a pusher's questions about what exists, are part of the protocol.
    const isMiss = error.status === 404 && (!subject || (subject.includes('@') && method === 'HEAD'));
    const routine = isMiss || (error.status === 401 && !authorization && (!subject || !isRead(request)));
    if (!request.left().aborted)
      this.parts.audit.failure(client, subject ?? `${origin}${pathname}`, error, routine);
    return errorReply(error);
  }

  private async route(request: RegistryRequest, route: Route): Promise<Reply> {
    const { auth, expectedPushes, daemonPushes, listings, relay } = this.parts;
    const { registry, via } = request;
    const upstream = registry && this.parts.upstreams.of(registry);

    if (via === 'port') {
      if (request.headers.origin && !isRead(request)) throw denied('web pages may not write here');
      if (route.path === DELIVERY_REPOSITORY)
        return daemonPushes.handle(request, route, auth.isDaemon(request));
      // Docker sends credentials only to a registry whose ping asks for them.
      const awaitsDaemon =
        expectedPushes.expecting &&
        request.headers.host === expectedPushes.host &&
        !request.headers.authorization;
      if (route.kind === 'ping' && awaitsDaemon) throw auth.challenge(request, 'authentication required');
    }
    if (route.kind === 'token') return auth.issueToken(request, upstream);
    if (!registry && route.kind === 'ping' && !request.query.has('ns')) return jsonReply({});
    if (!registry) throw notConfigured(request);
    const caller = auth.identify(request);
    if (route.path !== undefined) return this.inRepository(request, registry, route, caller);
    if (route.kind === 'ping') return this.ping(request, registry, caller, upstream);
    if (upstream) return relay.other(request, upstream, caller);
    if (route.kind === 'catalog') return listings.repositories(request, registry.name);
    throw new RegistryError(404, 'UNSUPPORTED', 'no such path');
  }

  /** A registry with an upstream always challenges, without asking upstream: that works offline too. */
  private async ping(
    request: RegistryRequest,
    registry: Registry,
    caller: Caller,
    upstream?: Upstream,
  ): Promise<Reply> {
    if (!upstream || request.authorization || request.portLogin) {
      if (upstream && !caller.claims && caller.identity.kind !== 'proxy') {
        return relayedReply(
          request,
          upstream,
          await forward(request, upstream, { identity: caller.identity, scopes: [] }),
        );
      }
      return jsonReply({});
    }
    if (registry.pushTo === 'upstream') {
      const answer = await forward(request, upstream, { identity: { kind: 'verbatim' }, scopes: [] });
      if (answer.status !== 401) return relayedReply(request, upstream, answer);
      answer.discard();
    }
    throw this.parts.auth.challenge(request, 'authentication required');
  }

  private async inRepository(
    request: RegistryRequest,
    registry: Registry,
    route: RepositoryRoute,
    caller: Caller,
  ): Promise<Reply> {
    const { auth, pulls, hosted, relay } = this.parts;
    const repository = repositoryOf(registry.name, route.path);
    const reference = referenceOf(route);
    if (request.client.mayUse?.(repository.name) === false)
      throw denied(`${request.client.user} may not use ${repository.name}`);
    if (reference !== undefined && !isDigest(reference) && !isTag(reference)) {
      if (isRead(request)) throw manifestUnknown(subjectOf(registry, route));
      requireTag(reference);
    }
    const upstream = this.parts.upstreams.of(registry);
    const remote = upstream && new UpstreamRepository(upstream, repository, caller.identity);
    const view = { registry, repository, remote, fromDaemon: await this.isFromDaemon(request) };
    const writing = !isRead(request) || route.kind === 'upload';

    if (upstream && (writing || caller.pushing || registry.pushTo === 'upstream'))
      return relay.relay(request, view, route, caller);
    if (writing) return hosted.write(request, repository, route);
    try {
      switch (route.kind) {
        case 'manifest':
          if (caller.pushing) return await hosted.answerPusher(request, repository, route.reference);
          return await longPoll(request, pulls.manifest(request, view, route.reference));
        case 'blob':
          return await longPoll(request, pulls.blob(request, view, route.digest));
        default:
          return await this.list(request, view, route, caller);
      }
    } catch (error) {
      if (!(error instanceof UpstreamRefusal)) throw error;
      throw auth.refusal(request, caller, error.message, scopeOf(repository.path), error.challenge);
    }
  }

  private async isFromDaemon({ headers, client, via }: RegistryRequest): Promise<boolean> {
    const sentByIt = await this.parts.daemon.sent(headers['user-agent'] ?? '', via === 'proxy');
    return sentByIt && (client.address.startsWith('127.') || ownAddresses().includes(client.address));
  }

  /** Upstream's list where it has one; else what the store knows. */
  private async list(
    request: RegistryRequest,
    view: RepositoryView,
    route: Listing,
    caller: Caller,
  ): Promise<Reply> {
    const { listings, relay } = this.parts;
    const { repository, remote } = view;
    const origins: Origin[] = remote ? ['local', 'cache'] : ['local', 'pushed'];
    if (remote) {
      const known = await listings.knows(repository, origins).catch(() => false);
      const asking = relay.ask(request, view, route, caller);
      const answer = known ? await within(limits.revalidate, asking).catch(() => undefined) : await asking;
      const isBuiltOnly =
        answer !== LATE && answer?.status === 404 && (await listings.knows(repository, ['local']));
      const failed =
        answer === LATE || !answer || answer.status === 429 || answer.status >= 500 || isBuiltOnly;
      if (!known || !failed) return relayedReply(request, remote.upstream, await asking);
      void asking.then(
        (unused) => unused.discard(),
        () => undefined,
      );
    }
    return route.kind === 'tags'
      ? listings.tags(request, repository, origins)
      : listings.referrers(request, repository, route.digest, origins);
  }
}

/** The image or the repository that a request is about. */
function subjectOf(registry: Registry, route: RepositoryRoute): string {
  const [repository, reference] = [repositoryOf(registry.name, route.path), referenceOf(route)];
  return reference === undefined ? repository.name : formatImageName({ repository, reference });
}

function notConfigured({ query, headers }: RegistryRequest): RegistryError {
  const name = query.get('ns') ?? headers.host;
  return new RegistryError(
    404,
    'NAME_UNKNOWN',
    `${name} is not a configured registry; add it under registries, or with --registry`,
  );
}
