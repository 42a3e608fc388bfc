import { LATE } from '../async/deadline.js';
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
import { type Exchange, isRead } from './exchange.js';
import { forward, type ForwardOptions, passOn } from './forward.js';
import { longPoll, waitedBefore } from './long-poll.js';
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
  async other(exchange: Exchange, upstream: Upstream, caller: Caller): Promise<void> {
    const { method } = exchange.request;
    // Such a path could be another spelling of a repository.
    if (exchange.client.mayUse && method !== 'PUT' && method !== 'PATCH')
      throw denied('this user may use listed repositories only');
    const order: ForwardOptions = caller.claims
      ? { identity: withoutOurs(caller), scopes: caller.claims.scopes }
      : { identity: { kind: 'verbatim', authorization: exchange.authorization }, scopes: [] };
    await passOn(exchange, upstream, await forward(exchange, upstream, order));
  }

  async ask(
    exchange: Exchange,
    { repository, remote }: RepositoryView,
    route: RepositoryRoute,
    caller: Caller,
  ): Promise<Response> {
    const { method } = exchange.request;
    const pulling = isRead(exchange) && route.kind !== 'upload' && !caller.pushing;
    const scopes = [
      scopeOf(
        repository.path,
        pulling ? 'pull' : method === 'DELETE' && route.kind !== 'upload' ? 'delete,pull,push' : 'pull,push',
      ),
    ];
    const sources = exchange.query.getAll('from');
    const mayRead = (from: string): boolean =>
      isRepositoryPath(from) &&
      exchange.client.mayUse?.(repositoryOf(repository.registry, from).name) !== false;
    // Without `from`, a registry may take the blob from any repository.
    const mayMount = sources.length > 0 ? sources.every(mayRead) : !exchange.client.mayUse;
    if (mayMount) scopes.push(...sources.map((from) => scopeOf(from)));
    const answer = await forward(exchange, remote!.upstream, {
      identity: pulling ? caller.identity : withoutOurs(caller),
      scopes,
      pathname: pathnameOf(route, repository.path),
      without: mayMount ? [] : ['mount', 'from'],
      followRedirects: route.kind !== 'upload',
    });
    // A client that has not shown its own credentials may yet have some.
    const mayDoBetter =
      answer.status === 403 &&
      !exchange.authorization &&
      !exchange.portLogin &&
      remote!.upstream.home.asksForLogin;
    if (answer.status !== 401 && !mayDoBetter) return answer;
    answer.discard();
    const message = `${repository.registry} denies ${pulling ? 'pulling' : 'pushing to'} ${repository.path}; it needs a docker login`;
    throw this.auth.refusal(exchange, caller, message, scopes[0], answer.headers['www-authenticate']);
  }

  async relay(
    exchange: Exchange,
    view: RepositoryView,
    route: RepositoryRoute,
    caller: Caller,
  ): Promise<void> {
    const { client, request } = exchange;
    const started = performance.now() - waitedBefore(exchange);
    const image =
      route.kind === 'manifest' ? { repository: view.repository, reference: route.reference } : undefined;
    const isPull = image && isRead(exchange) && !caller.pushing;
    const isLocal = isPull && (await longPoll(exchange, this.publisher.ensure(view, image.reference)));
    if (isLocal === LATE) return;
    const source = isLocal ? 'local' : 'upstream';
    const answer = await this.ask(exchange, view, route, caller);
    const digest = answer.headers['docker-content-digest'];
    if (image && answer.status < 300) {
      if (isPull && isDigest(digest))
        this.audit.pull(client, image, request.method, { digest, source, ms: performance.now() - started });
      if (!isRead(exchange))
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
    await passOn(exchange, view.remote!.upstream, answer, { source, onSent });
  }
}
