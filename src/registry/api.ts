import { BUILDS_ONLY_HEADER } from '../cluster/hosts-files.js';
import type { Registry } from '../config/registries.js';
import type { Daemon } from '../daemon/daemon.js';
import { DELIVERY_REPOSITORY, type ExpectedPushes } from '../daemon/expected-pushes.js';
import { scopeOf } from '../oci/auth.js';
import { isDigest } from '../oci/digest.js';
import { asRegistryError, denied, manifestUnknown, RegistryError } from '../oci/errors.js';
import { formatImageName, isTag, repositoryOf } from '../oci/reference.js';
import type { RepositoryView, Views } from '../resolve/answer.js';
import type { NameHints } from '../resolve/name-hints.js';
import { Uncacheable, UpstreamRefusal } from '../upstream/errors.js';
import type { Upstreams } from '../upstream/upstreams.js';
import type { Audit } from './audit.js';
import type { BuildsOnly } from './builds-only.js';
import type { Caller, ClientAuth } from './client-auth.js';
import type { DaemonPushEndpoint } from './daemon-push-endpoint.js';
import type { HostedRegistry } from './hosted-registry.js';
import type { HubMirror } from './hub-mirror.js';
import type { Listings } from './listings.js';
import { LongPolls } from './long-poll.js';
import type { PullHandler } from './pull-handler.js';
import { errorReply, jsonReply, type Reply } from './reply.js';
import { isRead, type RegistryRequest } from './request.js';
import { isBrowser, isFromDaemon, mayBeDaemon, requesterOf } from './requester.js';
import { parseRoute, referenceOf, type RepositoryRoute, requireTag, type Route } from './route.js';
import type { StoreGuard } from './store-guard.js';
import type { UpstreamRelay } from './upstream-relay.js';

interface Parts {
  upstreams: Upstreams;
  views: Views;
  daemon: Daemon;
  expectedPushes: ExpectedPushes;
  auth: ClientAuth;
  pulls: PullHandler;
  hosted: HostedRegistry;
  daemonPushes: DaemonPushEndpoint;
  listings: Listings;
  relay: UpstreamRelay;
  storeGuard: StoreGuard;
  hubMirror: HubMirror;
  buildsOnly: BuildsOnly;
  hints: NameHints;
  audit: Audit;
}

/** Whatever a client or an upstream called it, a browser must not run it. */
const INERT = {
  'content-security-policy': "sandbox; default-src 'none'",
  'x-content-type-options': 'nosniff',
};

/** The distribution API, however a request arrives. */
export class RegistryApi {
  private readonly longPolls = new LongPolls();

  constructor(private readonly parts: Parts) {}

  /** The daemon's repository has a secret of its own, in place of a user's login. */
  isDelivery({ pathname }: RegistryRequest): boolean {
    return (
      pathname.startsWith(`/v2/${DELIVERY_REPOSITORY}/`) && parseRoute(pathname).path === DELIVERY_REPOSITORY
    );
  }

  async handle(arrived: RegistryRequest): Promise<Reply> {
    let [request, route]: [RegistryRequest, Route | undefined] = [arrived, undefined];
    let answer: Reply;
    try {
      route = parseRoute(request.pathname);
      request = (await this.parts.hubMirror.redirect(request, route)) ?? request;
      answer = await this.route(request, route);
    } catch (error) {
      answer = this.failure(request, route, asRegistryError(error));
    }
    // In a tunnel, other paths are the registry's own web site, under its own name.
    if (route?.kind === 'other' && request.via === 'proxy') return answer;
    const version = route && route.kind !== 'other' && { 'docker-distribution-api-version': 'registry/2.0' };
    return { ...answer, headers: { ...version, ...answer.headers, ...INERT } };
  }

  private failure(request: RegistryRequest, route: Route | undefined, error: RegistryError): Reply {
    const { client, registry, method, origin, pathname, authorization } = request;
    const subject = registry && route?.path !== undefined ? subjectOf(registry, route) : undefined;
    // First challenges, and a pusher's questions about what exists, are part of the protocol.
    const isMiss = error.status === 404 && (!subject || (subject.includes('@') && method === 'HEAD'));
    const routine = isMiss || (error.status === 401 && !authorization && (!subject || !isRead(request)));
    // The daemon's probe at each start is our own doing.
    if (!request.left().aborted && !(routine && route?.path === DELIVERY_REPOSITORY))
      this.parts.audit.failure(client, subject ?? `${origin}${pathname}`, error, routine);
    return errorReply(error);
  }

  private async route(request: RegistryRequest, route: Route): Promise<Reply> {
    const { auth, expectedPushes, daemonPushes, listings, relay, upstreams, storeGuard } = this.parts;
    const { registry, via, headers } = request;
    const upstream = registry && upstreams.of(registry);
    if (via === 'port') {
      if (isBrowser(headers) && !isRead(request)) throw denied('web pages may not write here');
      if (route.path === DELIVERY_REPOSITORY)
        return daemonPushes.handle(request, route, auth.isDaemon(request));
      // Docker sends credentials only to a registry whose ping asks for them.
      const awaitsDaemon =
        expectedPushes.expecting && headers.host === expectedPushes.host && !headers.authorization;
      if (route.kind === 'ping' && awaitsDaemon)
        return errorReply(auth.challenge(request, 'authentication required'));
    }
    if (route.kind === 'token') return auth.issueToken(request, upstream);
    if (!registry && route.kind === 'ping' && !request.query.has('ns')) return jsonReply({});
    if (!registry) throw notConfigured(request);
    await storeGuard.check(request, registry, route);
    const caller = auth.identify(request);
    if (route.path !== undefined) return this.inRepository(request, registry, route, caller);
    if (route.kind === 'ping') return upstream ? relay.ping(request, upstream, caller) : jsonReply({});
    if (upstream) return relay.other(request, upstream, caller);
    if (route.kind === 'catalog') return listings.repositories(request, registry.name);
    throw new RegistryError(404, 'UNSUPPORTED', 'no such path');
  }

  private async inRepository(
    request: RegistryRequest,
    registry: Registry,
    route: RepositoryRoute,
    caller: Caller,
  ): Promise<Reply> {
    const { auth, hosted, relay, views, daemon, buildsOnly } = this.parts;
    const repository = repositoryOf(registry.name, route.path);
    if (request.client.mayUse?.(repository.name) === false)
      throw denied(`${request.client.user} may not use ${repository.name}`);
    if (route.kind === 'manifest' && !isDigest(route.reference) && !isTag(route.reference)) {
      if (isRead(request)) throw manifestUnknown(subjectOf(registry, route));
      requireTag(route.reference);
    }
    const profile =
      mayBeDaemon(request.headers) && route.kind === 'manifest' ? await daemon.profile() : undefined;
    const fromDaemon = profile !== undefined && isFromDaemon(request, profile);
    const requester = requesterOf({ ...request, route, scopes: caller.claims?.scopes ?? [] }, fromDaemon);
    const spelling = request.query.get('ns') ?? request.headers.host;
    const view = { ...views.of(registry, repository, requester, caller.identity), spelling };
    if (!isRead(request) || route.kind === 'upload')
      return view.remote
        ? relay.write(request, view, route, caller, fromDaemon)
        : hosted.write(request, repository, route);
    const read = (): Promise<Reply> => this.read(request, view, route);
    const wantsBuildsOnly = request.via === 'port' && BUILDS_ONLY_HEADER in request.headers;
    try {
      return await this.longPolls.run(
        request,
        wantsBuildsOnly ? () => buildsOnly.read(view, route, read) : read,
      );
    } catch (thrown) {
      const isFirstChallenge =
        thrown instanceof UpstreamRefusal && !request.authorization && auth.wouldChallenge(request, thrown);
      const hint = isFirstChallenge ? undefined : await this.hintFor(request, view, route, thrown);
      const scope = scopeOf(repository.path, requester === 'pusher' ? 'pull,push' : 'pull');
      const error = thrown instanceof UpstreamRefusal ? auth.refusal(request, caller, thrown, scope) : thrown;
      throw hint ? withHint(error as RegistryError, hint) : error;
    }
  }

  /** Docker Hub refuses a name that it lacks, where others say 404. */
  private async hintFor(
    { client }: RegistryRequest,
    { repository, requester }: RepositoryView,
    route: RepositoryRoute,
    error: unknown,
  ): Promise<string | undefined> {
    const isMissing = error instanceof RegistryError && [401, 403, 404].includes(error.status);
    if (!isMissing || requester !== 'puller' || route.kind !== 'manifest' || isDigest(route.reference))
      return undefined;
    return this.parts.hints.nearest({ repository, reference: route.reference }, client.mayUse);
  }

  private async read(
    request: RegistryRequest,
    view: RepositoryView,
    route: Exclude<RepositoryRoute, { kind: 'upload' }>,
  ): Promise<Reply> {
    const { pulls, listings, relay } = this.parts;
    const relayed = (): Promise<Reply> => relay.read(request, view, route);
    try {
      switch (route.kind) {
        case 'manifest':
          return await pulls.manifest(request, view, route.reference, relayed);
        case 'blob':
          return await pulls.blob(request, view, route.digest, relayed);
        case 'tags':
          return (await listings.tags(request, view)) ?? (await relayed());
        case 'referrers':
          return await (view.remote ? relayed() : listings.referrers(request, view.repository, route.digest));
      }
    } catch (error) {
      if (error instanceof Uncacheable) return relayed();
      throw error;
    }
  }
}

/** Of a refusal, containerd shows only the `error` of its challenge. */
function withHint({ status, code, message, headers }: RegistryError, hint: string): RegistryError {
  const challenge = headers['www-authenticate']?.replace(/(error="insufficient_scope)"/, `$1 (${hint})"`);
  return new RegistryError(status, code, `${message} (${hint})`, {
    ...headers,
    ...(challenge && { 'www-authenticate': challenge }),
  });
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
    `${name} is not a configured registry; add it with: autoregistry add ${name}`,
  );
}
