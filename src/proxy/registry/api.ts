import { isRead } from '../../base/http/methods.js';
import { errorReply, jsonReply, type Reply } from '../../base/http/reply.js';
import { isDigest } from '../../base/oci/digest.js';
import { asRegistryError, denied, manifestUnknown, RegistryError } from '../../base/oci/errors.js';
import { formatImageName, isTag, repositoryOf } from '../../base/oci/reference.js';
import type { Registry } from '../../base/settings/registries.js';
import { DELIVERY_REPOSITORY } from '../../docker/daemon/images/names.js';
import type { Audit } from './audit.js';
import type { ClientAuth } from './auth/client-auth.js';
import type { OwnerGuard } from './auth/owner-guard.js';
import type { StoreGuard } from './auth/store-guard.js';
import type { ClientViews } from './client-views.js';
import { routineLevel } from './failure-level.js';
import type { Passthrough } from './passthrough/passthrough.js';
import type { HubMirror } from './pull/hub-mirror.js';
import type { PullHandler } from './pull/pull-handler.js';
import type { DeliveryEndpoint } from './push/delivery-endpoint.js';
import type { HostedRegistry } from './push/hosted-registry.js';
import type { RegistryRequest } from './request.js';
import { isBrowser } from './requester.js';
import { parseRoute, referenceOf, type RepositoryRoute, requireTag, type Route } from './route.js';

interface Parts {
  auth: ClientAuth;
  hubMirror: HubMirror;
  storeGuard: StoreGuard;
  ownerGuard: OwnerGuard;
  clients: ClientViews;
  pulls: PullHandler;
  hosted: HostedRegistry;
  passthrough: Passthrough;
  delivery: DeliveryEndpoint;
  audit: Audit;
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
    const { auth, storeGuard, ownerGuard, clients, pulls, hosted, passthrough, delivery } = this.parts;
    const { registry, via, headers } = request;
    if (via === 'port' && isBrowser(headers) && !isRead(request))
      throw denied('web pages may not write here');
    const ofDelivery = via === 'port' ? delivery.atPort(request, route) : undefined;
    if (ofDelivery) return ofDelivery;
    if (route.kind === 'token') return auth.issueToken(request);
    if (!registry && route.kind === 'ping' && !request.query.has('ns')) return jsonReply({});
    if (!registry) throw notConfigured(request);
    await storeGuard.check(request, registry, route);
    const caller = auth.identify(request);
    if (route.path === undefined)
      return (
        passthrough.outside(request, registry, route, caller) ?? hosted.outside(request, registry, route)
      );

    const repository = repositoryOf(registry.name, route.path);
    if (request.client.mayUse?.(repository.name) === false)
      throw denied(`${request.client.user} may not use ${repository.name}`);
    if (route.kind === 'manifest' && !isDigest(route.reference) && !isTag(route.reference)) {
      if (isRead(request)) throw manifestUnknown(subjectOf(registry, route));
      requireTag(route.reference);
    }
    const view = await clients.viewOf(request, registry, route, caller);
    if (isRead(request) && route.kind !== 'upload') return pulls.handle(request, view, route, caller);
    await ownerGuard.check(request, view, route);
    return view.remote
      ? passthrough.write(request, view, route, caller)
      : hosted.write(request, repository, route);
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
    `${name} is not a configured registry; add it with: autoregistry add ${name}`,
  );
}
