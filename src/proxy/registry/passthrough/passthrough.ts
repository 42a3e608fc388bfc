import { jsonReply, type Reply, type StreamedBody } from '../../../base/http/reply.js';
import { scopeOf } from '../../../base/oci/auth.js';
import { isDigest } from '../../../base/oci/digest.js';
import { denied } from '../../../base/oci/errors.js';
import { formatImageName, isRepositoryPath, isTag, repositoryOf } from '../../../base/oci/reference.js';
import { verified } from '../../../base/oci/verified.js';
import type { Registry } from '../../../base/settings/registries.js';
import { forgetChanged } from '../../../content/cache/invalidate.js';
import type { RepositoryView } from '../../../content/repository-view.js';
import type { Endpoint } from '../../../content/upstream/endpoint.js';
import type { Upstream } from '../../../content/upstream/failover.js';
import { UpstreamRefusal, UpstreamUnavailable } from '../../../content/upstream/http/errors.js';
import type { Response } from '../../../content/upstream/http/transport.js';
import type { Identity, Read } from '../../../content/upstream/login/identities.js';
import type { UpstreamPool } from '../../../content/upstream/pool.js';
import type { Publisher } from '../../../docker/supply/publisher.js';
import type { Audit } from '../audit.js';
import { type Caller, challenge, refusalFor, wouldChallenge } from '../auth/challenges.js';
import type { RegistryRequest } from '../request.js';
import { delegatesLogin } from '../requester.js';
import { referenceOf, type RepositoryRoute, type Route } from '../route.js';
import { callFor, upstreamReply } from './rewrite.js';

/**
 * Drops the proxy's own login, which must never be used for a write. A client that has yet to be challenged gets no
 * anonymous token either, which would only cost upstream two more requests.
 */
function withoutOurs(identity: Identity): Identity {
  if (identity.kind !== 'proxy') return identity;
  return identity.answersChallenge ? { kind: 'verbatim' } : { kind: 'anonymous' };
}

function pathnameOf(route: RepositoryRoute, path: string): string {
  switch (route.kind) {
    case 'manifest':
      return `/v2/${path}/manifests/${route.reference}`;
    case 'upload':
      return `/v2/${path}/blobs/uploads/${route.id}`;
    case 'tags':
      return `/v2/${path}/tags/list`;
    default:
      return `/v2/${path}/${route.kind === 'blob' ? 'blobs' : 'referrers'}/${route.digest}`;
  }
}

/**
 * Passes requests through to upstream: pushes, listings, paths outside the API, and everything under `pushTo:
 * upstream`.
 */
export class Passthrough {
  constructor(
    private readonly upstreams: UpstreamPool,
    private readonly publisher: Publisher,
    private readonly audit: Audit,
  ) {}

  /** For a path that names no repository. Undefined if there is no upstream to ask. */
  outside(
    request: RegistryRequest,
    registry: Registry,
    { kind }: Route,
    caller: Caller,
  ): Promise<Reply> | undefined {
    const upstream = this.upstreams.of(registry);
    if (kind === 'ping') return upstream && this.ping(request, upstream, caller);
    const named =
      kind === 'other' && request.via === 'proxy'
        ? this.upstreams.ofNamedHost(registry, request.baseUrl)
        : undefined;
    return (upstream ?? named) && this.other(request, { upstream, named }, caller);
  }

  /** Answers `/v2/`. A client with no login is challenged without asking upstream, so that this works offline too. */
  private async ping(
    request: RegistryRequest,
    { home }: Upstream,
    { identity, claims }: Caller,
  ): Promise<Reply> {
    const ask = (as: Identity): Promise<Response> =>
      home.send({ ...callFor(request), scopes: [], identity: as });
    if (request.authorization || request.portLogin)
      return !claims && identity.kind !== 'proxy'
        ? upstreamReply(request, home.endpoint, await ask(identity))
        : jsonReply({});
    if (request.registry?.passesThrough) {
      const answer = await ask({ kind: 'verbatim' });
      if (answer.status !== 401) return upstreamReply(request, home.endpoint, answer);
      answer.discard();
    }
    throw challenge(request, 'authentication required');
  }

  /**
   * Passes on paths outside the API: token services, web pages, and the upload URLs of registries that keep them
   * outside `/v2/`. They go to the host that the client `named`, unless they continue what it began with the upstream.
   */
  private async other(
    request: RegistryRequest,
    { upstream, named }: { upstream?: Upstream; named?: Upstream },
    { identity, claims }: Caller,
  ): Promise<Reply> {
    // A user with repository rules could use such a path to reach another repository. Uploads are allowed, since the
    // request that opened them was checked.
    const isUpload = ['PUT', 'PATCH'].includes(request.method) && !/manifests/i.test(request.pathname);
    if (request.client.mayUse && !isUpload) throw denied('this user may use listed repositories only');
    const as: Identity = claims
      ? withoutOurs(identity)
      : { kind: 'verbatim', authorization: request.authorization };
    const call = { ...callFor(request), scopes: claims?.scopes ?? [], identity: as, keepsRedirect: true };
    const sendTo = async ({ home }: Upstream): Promise<Reply> =>
      upstreamReply(request, home.endpoint, await home.send(call));
    if (!named || (upstream && (isUpload || claims?.scopes.length))) return sendTo(upstream!);
    // Behind a mirror, the named host may be out of reach.
    return sendTo(named).catch((error: unknown) => {
      if (upstream && !call.body && error instanceof UpstreamUnavailable) return sendTo(upstream);
      throw error;
    });
  }

  async read(request: RegistryRequest, view: RepositoryView, route: RepositoryRoute): Promise<Reply> {
    const { repository, requester, registry } = view;
    const { upstream, identity } = view.remote!;
    const call: Read = {
      ...callFor(request, pathnameOf(route, repository.path)),
      // The call is not aborted when this request ends, since after a long poll's redirect the next request takes it
      // over.
      signal: undefined,
      body: undefined,
      repository: repository.path,
      scopes: [scopeOf(repository.path, requester === 'pusher' ? 'pull,push' : 'pull')],
      identity: requester === 'pusher' || requester === 'browser' ? withoutOurs(identity) : identity,
    };
    // A push goes to the registry itself, so a pusher's checks must not be answered by a mirror.
    const outcome = await (requester === 'pusher' || registry.passesThrough
      ? upstream.home.read(call)
      : upstream.read({
          ...call,
          clientRetries: view.remote!.client.isRegistryClient,
          take: (response, { identities }) => ({ response, endpoint: identities.endpoint }),
        }));
    const { response, endpoint = upstream.home.endpoint } = (
      outcome.kind === 'taken' ? outcome.value : outcome
    ) as { response?: Response; endpoint?: Endpoint };
    if (outcome.kind === 'refused' && wouldChallenge(request, outcome.error)) response?.discard();
    else if (response) return checked(upstreamReply(request, endpoint, response), request, route);
    throw (outcome as { error: Error }).error;
  }

  async write(
    request: RegistryRequest,
    view: RepositoryView,
    route: RepositoryRoute,
    caller: Caller,
  ): Promise<Reply> {
    const { method, client, query } = request;
    const { repository } = view;
    const { home } = view.remote!.upstream;
    const scope = scopeOf(
      repository.path,
      method === 'DELETE' && route.kind !== 'upload' ? 'delete,pull,push' : 'pull,push',
    );
    const message = `${repository.registry} denies pushing to ${repository.path}; it needs a docker login`;
    const isUnchallenged = caller.identity.kind === 'proxy' && caller.identity.answersChallenge;
    if (isUnchallenged && home.endpoint.asksForLogin && !delegatesLogin(request.headers))
      throw challenge(request, message, scope);

    const sources = query.getAll('from');
    const mayRead = (from: string): boolean =>
      isRepositoryPath(from) && client.mayUse?.(repositoryOf(repository.registry, from).name) !== false;
    // Without `from`, a registry may take the blob from any repository.
    const mayMount = sources.length > 0 ? sources.every(mayRead) : !client.mayUse;
    const edit = (name: string, value: string): string | undefined =>
      name !== 'mount' && name !== 'from'
        ? value
        : !mayMount
          ? undefined
          : name === 'from'
            ? home.endpoint.root.project + value
            : value;
    const answer = await home.send({
      ...callFor(request, pathnameOf(route, repository.path), edit),
      scopes: [scope, ...(mayMount ? sources.map((from) => scopeOf(from)) : [])],
      identity: withoutOurs(caller.identity),
      keepsRedirect: true,
    });
    const reference = referenceOf(route);
    if (reference && answer.status < 300) await this.changed(request, view, route, answer);
    const refusal = new UpstreamRefusal(answer.status, 'DENIED', message, answer.headers['www-authenticate']);
    refusal.wantsLogin ||= answer.status === 403 && home.endpoint.asksForLogin;
    if (!wouldChallenge(request, refusal)) return upstreamReply(request, home.endpoint, answer);
    answer.discard();
    throw refusalFor(request, caller, refusal, scope);
  }

  private async changed(
    { method, client, query }: RegistryRequest,
    view: RepositoryView,
    route: RepositoryRoute,
    answer: Response,
  ): Promise<void> {
    const reference = referenceOf(route)!;
    const digest = answer.headers['docker-content-digest'];
    const moved =
      method === 'DELETE' ? [reference] : [reference, ...query.getAll('tag')].filter((name) => isTag(name));
    for (const name of moved) await forgetChanged(view.store, view.repository, name);
    if (route.kind !== 'manifest') return;
    this.audit.write(
      client,
      method === 'DELETE' ? 'delete' : 'push',
      formatImageName({ repository: view.repository, reference }),
      digest,
    );
    if (method === 'PUT' && view.isFromDaemon && isDigest(digest) && !isDigest(reference))
      await this.publisher.notePushByHand(view, reference, digest);
  }
}

/**
 * Checks the body of a request by digest as it passes. Schema 1 manifests and compressed bodies are left out, as
 * their bytes don't hash to the digest.
 */
function checked(
  answer: Omit<Reply, 'body'> & { body: StreamedBody },
  { method }: RegistryRequest,
  route: RepositoryRoute,
): Reply {
  const { status, headers, body } = answer;
  const digest = referenceOf(route);
  const isPlain = !headers['content-encoding'] && !String(headers['content-type']).includes('prettyjws');
  if (method !== 'GET' || status !== 200 || !isDigest(digest) || !isPlain) return answer;
  return { ...answer, body: { ...body, chunks: verified(body.chunks as AsyncIterable<Buffer>, digest) } };
}
