import { scopeOf } from '../oci/auth.js';
import { isDigest } from '../oci/digest.js';
import { denied } from '../oci/errors.js';
import { formatImageName, isRepositoryPath, repositoryOf } from '../oci/reference.js';
import type { RepositoryView } from '../resolve/answer.js';
import type { Publisher } from '../resolve/publisher.js';
import type { Activity } from '../status/activity.js';
import type { Identity } from '../upstream/endpoint.js';
import type { Response } from '../upstream/transport.js';
import type { Upstream } from '../upstream/upstream.js';
import type { Audit } from './audit.js';
import type { Caller, ClientAuth } from './client-auth.js';
import { forward, type ForwardOptions, relayedReply } from './forward.js';
import { longPoll, waitedBefore } from './long-poll.js';
import type { Reply } from './reply.js';
import { isRead, type RegistryRequest } from './request.js';
import type { RepositoryRoute } from './route.js';

/** The proxy's credentials serve pulls only. */
const withoutOurs = ({ identity }: Caller): Identity =>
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
    private readonly activity: Activity,
  ) {}

  /** Token services, web pages, and the upload URLs of registries that keep them outside `/v2/`. */
  async other(request: RegistryRequest, upstream: Upstream, caller: Caller): Promise<Reply> {
    const { method } = request;
    // Such a path could be another spelling of a repository.
    if (request.client.mayUse && method !== 'PUT' && method !== 'PATCH')
      throw denied('this user may use listed repositories only');
    const order: ForwardOptions = caller.claims
      ? { identity: withoutOurs(caller), scopes: caller.claims.scopes }
      : { identity: { kind: 'verbatim', authorization: request.authorization }, scopes: [] };
    return relayedReply(request, upstream, await forward(request, upstream, order));
  }

  async ask(
    request: RegistryRequest,
    { repository, remote }: RepositoryView,
    route: RepositoryRoute,
    caller: Caller,
  ): Promise<Response> {
    const { method } = request;
    const pulling = isRead(request) && route.kind !== 'upload' && !caller.pushing;
    const scopes = [
      scopeOf(
        repository.path,
        pulling ? 'pull' : method === 'DELETE' && route.kind !== 'upload' ? 'delete,pull,push' : 'pull,push',
      ),
    ];
    const sources = request.query.getAll('from');
    const mayRead = (from: string): boolean =>
      isRepositoryPath(from) &&
      request.client.mayUse?.(repositoryOf(repository.registry, from).name) !== false;
    // Without `from`, a registry may take the blob from any repository.
    const mayMount = sources.length > 0 ? sources.every(mayRead) : !request.client.mayUse;
    if (mayMount) scopes.push(...sources.map((from) => scopeOf(from)));
    const answer = await forward(request, remote!.upstream, {
      identity: pulling ? caller.identity : withoutOurs(caller),
      scopes,
      pathname: pathnameOf(route, repository.path),
      without: mayMount ? [] : ['mount', 'from'],
      followRedirects: route.kind !== 'upload',
    });
    // A client that has not shown its own credentials may yet have some.
    const mayDoBetter =
      answer.status === 403 &&
      !request.authorization &&
      !request.portLogin &&
      remote!.upstream.home.asksForLogin;
    if (answer.status !== 401 && !mayDoBetter) return answer;
    answer.discard();
    const message = `${repository.registry} denies ${pulling ? 'pulling' : 'pushing to'} ${repository.path}; it needs a docker login`;
    throw this.auth.refusal(request, caller, message, scopes[0], answer.headers['www-authenticate']);
  }

  relay(
    request: RegistryRequest,
    view: RepositoryView,
    route: RepositoryRoute,
    caller: Caller,
  ): Promise<Reply> {
    const work = this.publishAndRelay(request, view, route, caller);
    return route.kind === 'manifest' && isRead(request) ? longPoll(request, work) : work;
  }

  private async publishAndRelay(
    request: RegistryRequest,
    view: RepositoryView,
    route: RepositoryRoute,
    caller: Caller,
  ): Promise<Reply> {
    const { client } = request;
    const started = performance.now() - waitedBefore(request);
    const image =
      route.kind === 'manifest' ? { repository: view.repository, reference: route.reference } : undefined;
    const isPull = image && isRead(request) && !caller.pushing;
    const isLocal = isPull && (await this.publisher.ensure(view, image.reference));
    const source = isLocal ? 'local' : 'upstream';
    const answer = await this.ask(request, view, route, caller);
    const digest = answer.headers['docker-content-digest'];
    if (image && answer.status < 300) {
      if (isPull && isDigest(digest))
        this.audit.pull(client, image, request.method, { digest, source, ms: performance.now() - started });
      if (!isRead(request))
        this.audit.write(
          client,
          request.method === 'DELETE' ? 'delete' : 'push',
          formatImageName(image),
          digest,
        );
      const byDaemon = request.method === 'PUT' && view.fromDaemon && view.registry.pushTo === 'upstream';
      if (byDaemon && isDigest(digest) && !isDigest(image.reference))
        await this.publisher.notePushByHand(view, image.reference, digest);
    }
    const onSent = (bytes: number): void =>
      route.kind === 'blob' ? this.activity.bytes.add('upstream', bytes) : undefined;
    return relayedReply(request, view.remote!.upstream, answer, { source, onSent });
  }
}
