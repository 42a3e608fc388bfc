import { messageOf } from '../async/failure.js';
import { limits } from '../config/limits.js';
import { scopeOf } from '../oci/auth.js';
import { algorithmOf, type Digest, isDigest } from '../oci/digest.js';
import { RegistryError } from '../oci/errors.js';
import { ACCEPT_MANIFESTS, type Manifest, parseManifest } from '../oci/manifest.js';
import { readAtMost, sliceStream } from '../oci/range.js';
import type { Repository } from '../oci/reference.js';
import { type Call, type Identity, isRefusal } from './endpoint.js';
import { type Response, UpstreamUnavailable } from './transport.js';
import type { Upstream } from './upstream.js';

const RESUMES_WITHOUT_PROGRESS = 3;

/** Upstream wants other credentials. It may also mean "no such repository": Docker Hub says that with 401. */
export class UpstreamRefusal extends RegistryError {
  constructor(
    repository: Repository,
    /** Upstream's own WWW-Authenticate. */
    readonly challenge?: string,
  ) {
    super(
      401,
      'UNAUTHORIZED',
      `${repository.registry} denies ${repository.path}: it does not exist, or needs a docker login`,
    );
  }
}

export interface BlobStream {
  size?: number;
  chunks: AsyncIterable<Buffer>;
  cancel(): void;
}

/** Reads one repository from upstream in one identity's name. What upstream lacks comes back as nothing. */
export class UpstreamRepository {
  constructor(
    readonly upstream: Upstream,
    readonly repository: Repository,
    readonly identity: Identity,
  ) {}

  private async ask(
    method: string,
    path: string,
    options: Partial<Call> = {},
  ): Promise<Response | undefined> {
    const { repository, identity } = this;
    const response = await this.upstream.read({
      ...options,
      method,
      path: `/v2/${repository.path}/${path}`,
      scopes: [scopeOf(repository.path)],
      identity,
      headers: { 'accept-encoding': 'identity', ...options.headers },
    });
    if (response.status === 200 || response.status === 206) return response;
    response.discard();
    if (response.status === 404) return undefined;
    if (!isRefusal(response.status) || (response.redirected && response.status === 403))
      throw new UnexpectedAnswer(response);
    throw new UpstreamRefusal(repository, response.headers['www-authenticate']);
  }

  /** By HEAD, which costs no Docker Hub quota. Where HEAD tells nothing, the manifest comes with it. */
  async locate(
    reference: string,
  ): Promise<{ digest: Digest; mediaType?: string; manifest?: Manifest } | undefined> {
    try {
      const response = await this.ask('HEAD', `manifests/${reference}`, {
        headers: { accept: ACCEPT_MANIFESTS },
      });
      if (!response) return undefined;
      response.discard();
      const digest = isDigest(reference) ? reference : response.headers['docker-content-digest'];
      if (isDigest(digest)) return { digest, mediaType: response.headers['content-type']?.split(';')[0] };
    } catch (error) {
      // Some registries have no HEAD, and a redirect that is signed for GET refuses it.
      if (!(error instanceof UnexpectedAnswer)) throw error;
    }
    const manifest = await this.manifest(reference);
    return manifest && { digest: manifest.digest, manifest };
  }

  async manifest(reference: string): Promise<Manifest | undefined> {
    const response = await this.ask('GET', `manifests/${reference}`, {
      headers: { accept: ACCEPT_MANIFESTS },
    });
    if (!response) return undefined;
    try {
      const bytes = await readAtMost(response.body, limits.manifestBytes, 'the manifest');
      const algorithm = isDigest(reference) ? algorithmOf(reference) : undefined;
      const manifest = parseManifest(bytes, response.headers['content-type'], algorithm);
      if (isDigest(reference) && manifest.digest !== reference)
        throw new Error('its bytes have another digest');
      return manifest;
    } catch (error) {
      throw new UpstreamUnavailable(
        `${response.url.host} sent a bad manifest for ${reference}: ${messageOf(error)}`,
      );
    }
  }

  /** Whether this identity may read the blob here, and its size. */
  async blobHead(digest: Digest): Promise<{ size?: number } | undefined> {
    // public.ecr.aws refuses HEAD on blobs, and so do storage URLs that are signed for GET.
    const response = await this.ask('HEAD', `blobs/${digest}`).catch((error: unknown) => {
      if (error instanceof UpstreamRefusal || error instanceof UnexpectedAnswer)
        return this.ask('GET', `blobs/${digest}`);
      throw error;
    });
    response?.discard();
    return response && { size: sizeOf(response) };
  }

  async blob(digest: Digest): Promise<BlobStream | undefined> {
    const cancelled = new AbortController();
    const options = { timeout: limits.upstreamBlobAnswer, signal: cancelled.signal };
    const response = await this.ask('GET', `blobs/${digest}`, options);
    if (!response) return undefined;
    return {
      size: sizeOf(response),
      chunks: this.resuming(digest, response, options),
      cancel: () => cancelled.abort(),
    };
  }

  /** Goes on from where a broken transfer stopped. Asks the registry anew, since signed URLs expire. */
  private async *resuming(digest: Digest, first: Response, options: Partial<Call>): AsyncGenerator<Buffer> {
    let chunks: AsyncIterable<Buffer> = first.body;
    let offset = 0;
    for (let failures = 1; ; failures++) {
      try {
        for await (const chunk of chunks) {
          offset += chunk.length;
          failures = 0;
          yield chunk;
        }
        return;
      } catch (error) {
        if (options.signal?.aborted || failures >= RESUMES_WITHOUT_PROGRESS) {
          throw new UpstreamUnavailable(
            `${first.url.host} broke off ${digest} at byte ${offset}: ${messageOf(error)}`,
          );
        }
      }
      const next = await this.ask('GET', `blobs/${digest}`, {
        ...options,
        headers: { range: `bytes=${offset}-` },
      });
      if (!next) throw new UpstreamUnavailable(`${digest} vanished from ${this.repository.registry}`);
      chunks = next.status === 206 ? next.body : sliceStream(next.body, { start: offset, end: Infinity });
    }
  }
}

class UnexpectedAnswer extends UpstreamUnavailable {
  constructor({ url, status }: Response) {
    super(`${url.host} answered ${status}`);
  }
}

function sizeOf({ headers }: Response): number | undefined {
  return /^\d+$/.test(headers['content-length'] ?? '') ? Number(headers['content-length']) : undefined;
}
