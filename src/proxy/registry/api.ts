import { BUILDS_ONLY_HEADER } from '../../base/http/headers.js';
import { isRead } from '../../base/http/methods.js';
import { errorReply, jsonReply, type Reply } from '../../base/http/reply.js';
import { scopeOf } from '../../base/oci/auth.js';
import { isDigest } from '../../base/oci/digest.js';
import { asRegistryError, denied, manifestUnknown, RegistryError } from '../../base/oci/errors.js';
import { formatImageName, isTag, repositoryOf } from '../../base/oci/reference.js';
import type { Registry } from '../../base/settings/registries.js';
import type { RepositoryView, RepositoryViews } from '../../content/repository-view.js';
import { Uncacheable, UpstreamRefusal, UpstreamUnavailable } from '../../content/upstream/http/errors.js';
import type { UpstreamPool } from '../../content/upstream/pool.js';
import { DELIVERY_REPOSITORY } from '../../docker/daemon/images/names.js';
import type { ExpectedPushes } from '../../docker/delivery/push/expected-pushes.js';
import type { NameHints } from '../../resolve/advice/name-hints.js';
import type { LaptopSuppliers } from '../../team/gateway/laptop-suppliers.js';
import type { Client } from '../access/client.js';
import type { Audit } from './audit.js';
import type { Caller, ClientAuth } from './auth/client-auth.js';
import type { DaemonIdentity } from './auth/daemon-identity.js';
import type { StoreGuard } from './auth/store-guard.js';
import { routineLevel } from './failure-level.js';
import type { Passthrough } from './passthrough/passthrough.js';
import type { BuildsOnly } from './pull/builds-only.js';
import type { HubMirror } from './pull/hub-mirror.js';
import type { Listings } from './pull/listings.js';
import type { LongPolls } from './pull/long-poll.js';
import type { PullHandler } from './pull/pull-handler.js';
import type { DeliveryEndpoint } from './push/delivery-endpoint.js';
import type { HostedRegistry } from './push/hosted-registry.js';
import type { RegistryRequest } from './request.js';
import { isBrowser, isNodeRuntime, isRegistryClient, pullsWholeImages, requesterOf } from './requester.js';
import { parseRoute, referenceOf, type RepositoryRoute, requireTag, type Route } from './route.js';

interface Parts {
  upstreams: UpstreamPool;
  views: RepositoryViews;
  daemonIdentity: DaemonIdentity;
  expectedPushes: ExpectedPushes;
  auth: ClientAuth;
  pulls: PullHandler;
  hosted: HostedRegistry;
  deliveryEndpoint: DeliveryEndpoint;
  longPolls: LongPolls;
  listings: Listings;
  passthrough: Passthrough;
  storeGuard: StoreGuard;
  hubMirror: HubMirror;
  buildsOnly: BuildsOnly;
  hints: NameHints;
  laptops: LaptopSuppliers;
  audit: Audit;
  /** Whether a client is on this machine, or on one of the daemon's networks. */
  isNearby: (client: Client) => boolean;
}

/** Headers that keep a browser from running a blob or a manifest as a page, whatever content type it was given. */
const INERT = {
  'content-security-policy': "sandbox; default-src 'none'",
  'x-content-type-options': 'nosniff',
};

/**
 * The OCI distribution API. It routes each request to its handler, whether it came through a tunnel or to the port
 * itself.
 */
export class RegistryApi {
  constructor(private readonly parts: Parts) {}

  /**
   * Whether the request is for the delivery repository, which checks the daemon's secret in place of a user's login.
   */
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
    // Through a tunnel, a path outside the API is the registry's own web site, which is passed on with its own
    // headers.
    if (route?.kind === 'other' && request.via === 'proxy') return answer;
    const version = route && route.kind !== 'other' && { 'docker-distribution-api-version': 'registry/2.0' };
    return { ...answer, headers: { ...version, ...answer.headers, ...INERT } };
  }

  private failure(request: RegistryRequest, route: Route | undefined, error: RegistryError): Reply {
    const { client, registry, baseUrl, pathname } = request;
    const subject =
      registry && route?.path !== undefined ? subjectOf(registry, route) : `${baseUrl}${pathname}`;
    const routine = routineLevel(request, route, error);
    // The daemon's questions during a delivery are the proxy's own doing.
    if (!request.left().aborted && !(routine && route?.path === DELIVERY_REPOSITORY))
      this.parts.audit.failure(client, subject, error, routine);

    return errorReply(error);
  }

  private async route(request: RegistryRequest, route: Route): Promise<Reply> {
    const { auth, expectedPushes, deliveryEndpoint, listings, passthrough, upstreams, storeGuard } =
      this.parts;
    const { registry, via, headers } = request;
    const upstream = registry && upstreams.of(registry);
    if (via === 'port') {
      if (isBrowser(headers) && !isRead(request)) throw denied('web pages may not write here');
      if (route.path === DELIVERY_REPOSITORY)
        return deliveryEndpoint.handle(request, route, auth.isDaemon(request));
      // Docker sends credentials only to a registry whose `/v2/` asks for them, so that is challenged while a
      // delivery is expected.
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
    if (route.kind === 'ping') return upstream ? passthrough.ping(request, upstream, caller) : jsonReply({});
    const named =
      route.kind === 'other' && via === 'proxy'
        ? upstreams.ofNamedHost(registry, request.baseUrl)
        : undefined;
    if (upstream ?? named) return passthrough.other(request, { upstream, named }, caller);
    if (route.kind === 'catalog') return listings.repositories(request, registry.name);
    throw new RegistryError(404, 'UNSUPPORTED', 'no such path');
  }

  private async inRepository(
    request: RegistryRequest,
    registry: Registry,
    route: RepositoryRoute,
    caller: Caller,
  ): Promise<Reply> {
    const { auth, hosted, passthrough, views, daemonIdentity, buildsOnly } = this.parts;
    const repository = repositoryOf(registry.name, route.path);
    if (request.client.mayUse?.(repository.name) === false)
      throw denied(`${request.client.user} may not use ${repository.name}`);
    if (route.kind === 'manifest' && !isDigest(route.reference) && !isTag(route.reference)) {
      if (isRead(request)) throw manifestUnknown(subjectOf(registry, route));
      requireTag(route.reference);
    }
    const fromDaemon = route.kind === 'manifest' && (await daemonIdentity.sent(request));
    const requester = requesterOf({ ...request, route, scopes: caller.claims?.scopes ?? [] }, fromDaemon);
    const spelling = request.query.get('ns') ?? request.headers.host;
    const onBehalfOf = {
      method: request.method,
      isRegistryClient: isRegistryClient(request.headers),
      runtime: pullsWholeImages(request.headers)
        ? `${request.client.address} ${request.client.user}`
        : undefined,
    };
    const isNearbyNode = isNodeRuntime(request.headers) && this.parts.isNearby(request.client);
    const view = {
      ...views.of(registry, repository, requester, caller.identity, onBehalfOf),
      spelling,
      isNearbyNode,
    };
    if (!isRead(request) || route.kind === 'upload')
      return view.remote
        ? passthrough.write(request, view, route, caller, fromDaemon)
        : hosted.write(request, repository, route);
    const read = (): Promise<Reply> => this.read(request, view, route);
    const wantsBuildsOnly = request.via === 'port' && BUILDS_ONLY_HEADER in request.headers;
    try {
      return await this.parts.longPolls.run(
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

  /**
   * Suggests a similar tag of the daemon's when a pull fails. A 401 or 403 counts too, since Docker Hub answers so
   * for a name that it lacks. If the proxy could not get its own login, the hint says that too.
   */
  private async hintFor(
    { client }: RegistryRequest,
    view: RepositoryView,
    route: RepositoryRoute,
    error: unknown,
  ): Promise<string | undefined> {
    const { repository, requester } = view;
    const owner = route.kind === 'manifest' && this.parts.laptops.supplierOf(view, route.reference)?.owner;
    const isMissing = error instanceof RegistryError && [401, 403, 404].includes(error.status);
    if (owner && (isMissing || error instanceof UpstreamUnavailable))
      return `this name is ${owner}'s, whose laptop has supplied no build of it`;
    if (!isMissing || requester !== 'puller' || route.kind !== 'manifest' || isDigest(route.reference))
      return undefined;
    const nearest = await this.parts.hints.nearest({ repository, reference: route.reference }, client.mayUse);
    return [nearest, (error as UpstreamRefusal).loginProblem].filter(Boolean).join('; ') || undefined;
  }

  private async read(
    request: RegistryRequest,
    view: RepositoryView,
    route: Exclude<RepositoryRoute, { kind: 'upload' }>,
  ): Promise<Reply> {
    const { pulls, listings, passthrough } = this.parts;
    const passThrough = (): Promise<Reply> => passthrough.read(request, view, route);
    try {
      switch (route.kind) {
        case 'manifest':
          return await pulls.manifest(request, view, route.reference, passThrough);
        case 'blob':
          return await pulls.blob(request, view, route.digest, passThrough);
        case 'tags':
          return (await listings.tags(request, view)) ?? (await passThrough());
        case 'referrers':
          return await (view.remote
            ? passThrough()
            : listings.referrers(request, view.repository, route.digest));
      }
    } catch (error) {
      if (error instanceof Uncacheable) return passThrough();
      throw error;
    }
  }
}

/**
 * Adds the hint to the error's message, and also to its WWW-Authenticate header. For a 401, containerd shows the
 * user only that header's `error`.
 */
function withHint({ status, code, message, headers }: RegistryError, hint: string): RegistryError {
  const challenge = headers['www-authenticate']?.replace(
    /error="insufficient_scope(?=")/,
    (error) => `${error} (${hint.replace(/[^ -~]|["\\]/g, '?')})`,
  );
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
