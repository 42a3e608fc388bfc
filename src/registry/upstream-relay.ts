import { scopeOf } from '../oci/auth.js';
import { isDigest } from '../oci/digest.js';
import { denied } from '../oci/errors.js';
import { formatImageName, isRepositoryPath, isTag, repositoryOf } from '../oci/reference.js';
import { verified } from '../oci/verified.js';
import type { RepositoryView } from '../resolve/answer.js';
import type { Publisher } from '../resolve/publisher.js';
import { forgetChanged } from '../resolve/upstream-changes.js';
import type { Endpoint } from '../upstream/endpoint.js';
import { UpstreamRefusal } from '../upstream/errors.js';
import type { Identity, Read } from '../upstream/identities.js';
import type { Response } from '../upstream/transport.js';
import type { Upstream } from '../upstream/upstream.js';
import type { Audit } from './audit.js';
import type { Caller, ClientAuth } from './client-auth.js';
import { callFor, relayedReply } from './forward.js';
import { jsonReply, type Reply, type StreamedBody } from './reply.js';
import type { RegistryRequest } from './request.js';
import { referenceOf, type RepositoryRoute } from './route.js';

/** The proxy's credentials serve pulls only. */
const withoutOurs = (identity: Identity): Identity =>
  identity.kind === 'proxy' ? { kind: 'anonymous' } : identity;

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

/** Requests that upstream answers itself: pushes, listings, other paths, and all of a `pushTo: upstream` registry. */
export class UpstreamRelay {
  constructor(
    private readonly auth: ClientAuth,
    private readonly publisher: Publisher,
    private readonly audit: Audit,
  ) {}

  /** A registry with an upstream always challenges, without asking upstream: that works offline too. */
  async ping(request: RegistryRequest, { home }: Upstream, { identity, claims }: Caller): Promise<Reply> {
    const ask = (as: Identity): Promise<Response> =>
      home.send({ ...callFor(request), scopes: [], identity: as });
    if (request.authorization || request.portLogin)
      return !claims && identity.kind !== 'proxy'
        ? relayedReply(request, home.endpoint, await ask(identity))
        : jsonReply({});
    if (request.registry?.pushTo === 'upstream') {
      const answer = await ask({ kind: 'verbatim' });
      if (answer.status !== 401) return relayedReply(request, home.endpoint, answer);
      answer.discard();
    }
    throw this.auth.challenge(request, 'authentication required');
  }

  /** Token services, web pages, and the upload URLs of registries that keep them outside `/v2/`. */
  async other(request: RegistryRequest, { home }: Upstream, { identity, claims }: Caller): Promise<Reply> {
    // Such a path could be another spelling of a repository. An upload's was opened by a request that we judged.
    const isUpload = ['PUT', 'PATCH'].includes(request.method) && !/manifests/i.test(request.pathname);
    if (request.client.mayUse && !isUpload) throw denied('this user may use listed repositories only');
    const as: Identity = claims
      ? withoutOurs(identity)
      : { kind: 'verbatim', authorization: request.authorization };
    const answer = await home.send({
      ...callFor(request),
      scopes: claims?.scopes ?? [],
      identity: as,
      relay: true,
    });
    return relayedReply(request, home.endpoint, answer);
  }

  async read(request: RegistryRequest, view: RepositoryView, route: RepositoryRoute): Promise<Reply> {
    const { repository, requester, registry } = view;
    const { upstream, identity } = view.remote!;
    const call: Read = {
      ...callFor(request, pathnameOf(route, repository.path)),
      // It may outlast this request, for the one that follows a redirect of ours.
      signal: undefined,
      body: undefined,
      repository: repository.path,
      scopes: [scopeOf(repository.path, requester === 'pusher' ? 'pull,push' : 'pull')],
      identity: requester === 'pusher' || requester === 'browser' ? withoutOurs(identity) : identity,
    };
    // A push goes to the registry itself, so a mirror's word on what exists is of no use to it.
    const outcome = await (requester === 'pusher' || registry.pushTo === 'upstream'
      ? upstream.home.read(call)
      : upstream.read({
          ...call,
          take: (response, { identities }) => ({ response, endpoint: identities.endpoint }),
        }));
    const { response, endpoint = upstream.home.endpoint } = (
      outcome.kind === 'taken' ? outcome.value : outcome
    ) as { response?: Response; endpoint?: Endpoint };
    if (outcome.kind === 'refused' && this.auth.wouldChallenge(request, outcome.error)) response?.discard();
    else if (response) return checked(relayedReply(request, endpoint, response), request, route);
    throw (outcome as { error: Error }).error;
  }

  async write(
    request: RegistryRequest,
    view: RepositoryView,
    route: RepositoryRoute,
    caller: Caller,
    fromDaemon: boolean,
  ): Promise<Reply> {
    const { method, client, query } = request;
    const { repository } = view;
    const { home } = view.remote!.upstream;
    const scope = scopeOf(
      repository.path,
      method === 'DELETE' && route.kind !== 'upload' ? 'delete,pull,push' : 'pull,push',
    );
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
      relay: true,
    });
    const reference = referenceOf(route);
    if (reference && answer.status < 300) await this.changed(request, view, route, answer, fromDaemon);
    const message = `${repository.registry} denies pushing to ${repository.path}; it needs a docker login`;
    const refusal = new UpstreamRefusal(answer.status, 'DENIED', message, answer.headers['www-authenticate']);
    refusal.wantsLogin ||= answer.status === 403 && home.endpoint.asksForLogin;
    if (!this.auth.wouldChallenge(request, refusal)) return relayedReply(request, home.endpoint, answer);
    answer.discard();
    throw this.auth.refusal(request, caller, refusal, scope);
  }

  private async changed(
    { method, client, query }: RegistryRequest,
    view: RepositoryView,
    route: RepositoryRoute,
    answer: Response,
    fromDaemon: boolean,
  ): Promise<void> {
    const reference = referenceOf(route)!;
    const digest = answer.headers['docker-content-digest'];
    const moved =
      method === 'DELETE' ? [reference] : [reference, ...query.getAll('tag')].filter((name) => isTag(name));
    for (const name of moved) await forgetChanged(view, name);
    if (route.kind !== 'manifest') return;
    this.audit.write(
      client,
      method === 'DELETE' ? 'delete' : 'push',
      formatImageName({ repository: view.repository, reference }),
      digest,
    );
    if (
      method === 'PUT' &&
      fromDaemon &&
      view.registry.pushTo === 'upstream' &&
      isDigest(digest) &&
      !isDigest(reference)
    )
      await this.publisher.notePushByHand(view, reference, digest);
  }
}

/** A digest request never gets other bytes. Schema 1 has its own kind of digest, and an encoded body none that we could check. */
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
