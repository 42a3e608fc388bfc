import { isRead } from '../../../base/http/methods.js';
import { errorReply, jsonReply, type Reply } from '../../../base/http/reply.js';
import type { OwnPort } from '../../../base/net/own-port.js';
import { parseBasic } from '../../../base/oci/auth.js';
import { type Digest, isDigest } from '../../../base/oci/digest.js';
import { blobUnknown, denied, manifestUnknown, RegistryError } from '../../../base/oci/errors.js';
import type { ImageStore } from '../../../content/store/image-store.js';
import { DELIVERY_REPOSITORY } from '../../../docker/daemon/images/names.js';
import type { ExpectedPushes } from '../../../docker/delivery/push/expected-pushes.js';
import { challenge } from '../auth/challenges.js';
import type { TokenIssuer } from '../auth/token-issuer.js';
import { blobHeadReply, manifestReply } from '../pull/replies.js';
import type { RegistryRequest } from '../request.js';
import { parseRoute, type RepositoryRoute, type Route } from '../route.js';
import type { BlobUploads, UploadTarget } from './blob-uploads.js';
import { manifestCreatedReply, notPushed, receiveManifest } from './manifest-upload.js';

function onlyOwnDaemon(): RegistryError {
  const challenge = { 'www-authenticate': 'Basic realm="autoregistry"' };
  return new RegistryError(401, 'UNAUTHORIZED', "only the proxy's own daemon may write here", challenge);
}

/**
 * The repository that the daemon pushes its builds to. Nothing can be read from it but the temporary image of a
 * `PullBack`.
 */
export class DeliveryEndpoint {
  private readonly target: UploadTarget;

  constructor(
    private readonly expectedPushes: ExpectedPushes,
    private readonly tokens: TokenIssuer,
    private readonly port: OwnPort,
    private readonly store: ImageStore,
    private readonly uploads: BlobUploads,
  ) {
    this.target = {
      path: DELIVERY_REPOSITORY,
      owner: DELIVERY_REPOSITORY,
      limited: false,
      mount: async (digest) => (await this.sizeOf(digest)) !== undefined,
      keep: (staged, digest) => (expectedPushes.needs(digest), store.add(staged, digest)),
    };
  }

  /** Takes those requests at the port that belong to a delivery. */
  atPort(request: RegistryRequest, route: Route): Promise<Reply> | Reply | undefined {
    if (route.path === DELIVERY_REPOSITORY) return this.handle(request, route);
    const { host, authorization } = request.headers;
    // Docker sends credentials only to a registry whose `/v2/` asks for them, so that is challenged while a delivery is
    // expected.
    const awaitsDaemon = this.expectedPushes.expecting && host === this.port.loopbackHost && !authorization;
    return route.kind === 'ping' && awaitsDaemon
      ? errorReply(challenge(request, 'authentication required'))
      : undefined;
  }

  /** Through a relay, nothing else is served. */
  async throughRelay(request: RegistryRequest): Promise<Reply> {
    const route = parseRoute(request.pathname);
    if (route.path === DELIVERY_REPOSITORY) return this.handle(request, route);
    if (route.kind !== 'ping') throw new RegistryError(404, 'UNSUPPORTED', 'no such path');
    if (!this.hasSecret(request)) throw onlyOwnDaemon();
    return jsonReply({});
  }

  private hasSecret({ headers: { authorization = '' } }: RegistryRequest): boolean {
    const { expectedPushes } = this;
    if (expectedPushes.isSecret({ username: '', password: authorization.replace(/^Bearer /, '') }))
      return true;
    const claims = this.tokens.open(authorization);
    return expectedPushes.isSecret(
      typeof claims === 'object' ? claims.credentials : parseBasic(authorization),
    );
  }

  private async handle(request: RegistryRequest, route: RepositoryRoute): Promise<Reply> {
    const { method } = request;
    const slot = route.kind === 'manifest' ? this.expectedPushes.slot(route.reference) : undefined;
    if (slot && !slot.offer && method !== 'PUT') {
      slot.seen = true;
      await slot.onProbe?.(request.client);
      throw manifestUnknown(DELIVERY_REPOSITORY);
    }
    if (!this.hasSecret(request)) throw onlyOwnDaemon();
    if (route.kind === 'upload') return this.uploads.handle(request, this.target, route.id);
    if (route.kind === 'blob' && method === 'GET') return this.offeredBlob(route.digest);
    const offer =
      route.kind === 'manifest' && isRead(request) && this.expectedPushes.offerWith(route.reference);
    if (offer) return manifestReply({ manifest: offer.manifest, source: 'local' });
    if (route.kind === 'blob' && method === 'HEAD') {
      const size = await this.sizeOf(route.digest);
      if (size === undefined) throw blobUnknown(route.digest);
      return blobHeadReply(route.digest, 'local', size);
    }
    // Every other request gets 404. If the daemon were told that we have a manifest, it would skip the PUT that we
    // are waiting for.
    if (route.kind !== 'manifest' || method !== 'PUT') throw manifestUnknown(DELIVERY_REPOSITORY);
    if (!slot && !isDigest(route.reference)) throw denied('nobody is waiting for this tag');
    const manifest = await receiveManifest(request, route.reference);
    for (const { digest } of [manifest, ...manifest.blobs, ...manifest.children])
      this.expectedPushes.needs(digest);
    const [missing] = (await this.store.tree(manifest)).missing;
    if (missing) throw notPushed(missing);
    await this.store.addBytes(manifest.bytes, manifest.digest);
    if (slot) slot.manifest = manifest;
    return manifestCreatedReply(request, DELIVERY_REPOSITORY, manifest);
  }

  private async sizeOf(digest: Digest): Promise<number | undefined> {
    this.expectedPushes.needs(digest);
    return this.expectedPushes.hides(digest) ? undefined : this.store.sizeOf(digest);
  }

  private async offeredBlob(digest: Digest): Promise<Reply> {
    const offer = this.expectedPushes.offerWith(digest);
    if (offer?.manifest.config?.digest === digest)
      return { ...blobHeadReply(digest, 'local', offer.config.length), body: offer.config };
    const content = offer && (await this.store.open(digest));
    if (!content) throw blobUnknown(digest);
    const body = { chunks: content.read(), close: () => content.close() };
    return { ...blobHeadReply(digest, 'local', content.size), body };
  }
}
