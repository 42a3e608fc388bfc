import * as z from 'zod';
import { messageOf } from '../../base/errors.js';
import { limits } from '../../base/limits.js';
import { scopeOf } from '../../base/oci/auth.js';
import { type Digest, isDigest } from '../../base/oci/digest.js';
import { ACCEPT_MANIFESTS, type Manifest, parseJson } from '../../base/oci/manifest.js';
import { sliceStream } from '../../base/oci/range.js';
import type { Repository } from '../../base/oci/reference.js';
import type { Member, Query, Upstream } from './failover.js';
import { inLargeChunks, readManifest, readSmall } from './http/bodies.js';
import { foreign, hasRegistryHeaders, isPage } from './http/classify.js';
import { isEncoded } from './http/content-encoding.js';
import { Uncacheable, UpstreamUnavailable } from './http/errors.js';
import type { Response } from './http/transport.js';
import type { Identity } from './login/identities.js';

const RESUMES_WITHOUT_PROGRESS = 3;

export interface Located {
  digest: Digest;
  mediaType?: string;
  size?: number;
  manifest?: Manifest;
}

/** What is known of the client that upstream is read for. It keeps our requests to those that the client would send. */
export interface OnBehalfOf {
  method?: string;
  /** It retries by itself and answers a challenge, as a script with curl does not. */
  isRegistryClient?: boolean;
  /** Set for a container runtime, which will want every layer of an image. It tells one from another. */
  runtime?: string;
}

interface BlobOptions {
  /** The first byte that is wanted. */
  offset?: number;
  /** Ends the request, also before upstream has answered. */
  cancelled?: AbortController;
  isEarly?: boolean;
  spareConnections?: number;
  bodyBuffer?: number;
}

export interface BlobStream {
  size?: number;
  chunks: AsyncIterable<Buffer>;
  cancel(): void;
  /** Reports that the bytes did not match their digest, so that the next try starts at another URL. */
  distrust(): void;
}

const MANIFEST_HEADERS = { accept: ACCEPT_MANIFESTS };

/** Reads one repository from upstream, under one identity. Where upstream answers 404, its methods give undefined. */
export class UpstreamRepository {
  constructor(
    readonly upstream: Upstream,
    readonly repository: Repository,
    readonly identity: Identity,
    readonly client: OnBehalfOf = {},
  ) {}

  private get<T>(
    method: string,
    path: string,
    query: Partial<Query<T>> & Pick<Query<T>, 'take'>,
  ): Promise<T | undefined> {
    const { repository, identity } = this;
    return this.upstream.get({
      ...query,
      method,
      path: `/v2/${repository.path}/${path}`,
      repository: repository.path,
      scopes: [scopeOf(repository.path)],
      identity,
      clientRetries: this.client.isRegistryClient,
      headers: { 'accept-encoding': 'identity', ...query.headers },
    });
  }

  /**
   * Finds a manifest's digest by HEAD, which costs no Docker Hub quota. If the HEAD gives no digest, the manifest is
   * fetched and returned too.
   */
  async locate(reference: string, patient = true): Promise<Located | undefined> {
    const take = (response: Response): Partial<Located> => {
      response.discard();
      if (isPage(response)) return {};
      const digest = isDigest(reference) ? reference : response.headers['docker-content-digest'];
      const mediaType = response.headers['content-type']?.split(';')[0];
      return isDigest(digest) ? { digest, mediaType, size: sizeOf(response) } : {};
    };
    const head = await this.get('HEAD', `manifests/${reference}`, {
      headers: MANIFEST_HEADERS,
      patient,
      take,
    });
    if (!head || head.digest) return head as Located | undefined;
    return this.locateByGet(reference, patient);
  }

  async locateByGet(reference: string, patient = true): Promise<Located | undefined> {
    const manifest = await this.manifest(reference, patient);
    return manifest && { digest: manifest.digest, manifest };
  }

  manifest(reference: string, patient = true): Promise<Manifest | undefined> {
    const take = (response: Response): Promise<Manifest> =>
      readManifest(response, reference, this.upstream.timeouts);
    return this.get('GET', `manifests/${reference}`, { headers: MANIFEST_HEADERS, patient, take });
  }

  /** Whether this identity may read the blob here, and its size. */
  blobHead(digest: Digest, patient = true): Promise<{ size?: number } | undefined> {
    const take = (response: Response): { size?: number } => {
      if (isPage(response) && !hasRegistryHeaders(response)) throw foreign(response).error;
      response.discard();
      return { size: sizeOf(response) };
    };
    return this.get('HEAD', `blobs/${digest}`, { patient, take });
  }

  private getBlob(
    digest: Digest,
    { offset = 0, cancelled, isEarly, spareConnections, bodyBuffer }: BlobOptions,
  ): Promise<[Response, Member] | undefined> {
    const sentAt = performance.now();
    // HTML may be a portal's page or a real blob, and only the digest can tell. So it is refused only while another
    // URL is left to try.
    const take = (response: Response, member: Member, isLast: boolean): [Response, Member] => {
      if (!isLast && isPage(response) && !hasRegistryHeaders(response)) throw foreign(response).error;
      // The header may also be a mistake about a layer that is compressed anyway, and clients differ in what they do.
      if (isEncoded(response.headers))
        throw new Uncacheable(`${response.url.host} sends ${digest} with a Content-Encoding`);
      const isRedirected =
        Boolean(response.redirected) || !response.url.pathname.endsWith(`/blobs/${digest}`);
      if (!isEarly) this.upstream.early.sawBlob(isRedirected, performance.now() - sentAt);
      return [response, member];
    };
    return this.get('GET', `blobs/${digest}`, {
      isTransfer: true,
      isEarly,
      signal: cancelled?.signal,
      spareConnections,
      bodyBuffer,
      take,
      headers: offset > 0 ? { range: `bytes=${offset}-` } : {},
    });
  }

  async blob(digest: Digest, options: BlobOptions = {}): Promise<BlobStream | undefined> {
    const { offset = 0, cancelled = new AbortController() } = options;
    const [response, member] = (await this.getBlob(digest, { ...options, cancelled })) ?? [];
    if (!response || !member) return undefined;
    return {
      size: sizeOf(response),
      chunks: this.resuming(digest, response, offset, cancelled),
      cancel: () => cancelled.abort(),
      distrust: () => (member.failedAt = Date.now()),
    };
  }

  /**
   * Yields a blob's bytes, and resumes where a transfer breaks off. Each resume starts at the registry, since a
   * CDN's signed URL expires.
   */
  private async *resuming(
    digest: Digest,
    first: Response,
    offset: number,
    cancelled: AbortController,
  ): AsyncGenerator<Buffer> {
    let chunks = bodyFrom(offset, first);
    for (let failures = 1; ; failures++) {
      try {
        for await (const chunk of chunks) {
          offset += chunk.length;
          failures = 0;
          yield chunk;
        }
        return;
      } catch (error) {
        if (cancelled.signal.aborted || failures >= RESUMES_WITHOUT_PROGRESS) {
          throw new UpstreamUnavailable(
            `${first.url.host} broke off ${digest} at byte ${offset}: ${messageOf(error)}`,
          );
        }
      }
      const [next] = (await this.getBlob(digest, { offset, cancelled })) ?? [];
      if (!next) throw new UpstreamUnavailable(`${digest} vanished from ${this.repository.registry}`);
      chunks = bodyFrom(offset, next);
    }
  }

  /** Every page of the tag list. */
  async tags(): Promise<string[] | undefined> {
    const page = z.object({ tags: z.array(z.string()).nullish() });
    const take = async (response: Response): Promise<{ tags: string[]; next?: string }> => {
      const { data } = page.safeParse(
        parseJson(await readSmall(response, limits.listBytes, 'a tag list', this.upstream.timeouts)),
      );
      if (!data) throw foreign(response).error;
      return {
        tags: data.tags ?? [],
        next: /<[^>?]*(\?[^>]*)>;\s*rel="?next/.exec(response.headers.link ?? '')?.[1],
      };
    };
    let tags: string[] = [];
    for (let [query, pages]: [string | undefined, number] = ['', 0]; query !== undefined; pages++) {
      const listed: Awaited<ReturnType<typeof take>> | undefined = await this.get(
        'GET',
        `tags/list${query}`,
        { take },
      );
      if (!listed && pages === 0) return undefined;
      if (!listed) throw new UpstreamUnavailable(`${this.repository.registry} broke off its tag list`);
      if (pages > limits.listPages || tags.length > limits.listedTags)
        throw new Uncacheable('the tag list is too long');
      [tags, query] = [tags.concat(listed.tags), listed.next];
    }
    return tags;
  }
}

/** A server may ignore a range, and send the whole. */
function bodyFrom(start: number, response: Response): AsyncIterable<Buffer> {
  const body = inLargeChunks(response);
  return response.status === 206 || start === 0 ? body : sliceStream(body, { start, end: Infinity });
}

function sizeOf({ headers }: Response): number | undefined {
  return /^\d+$/.test(headers['content-length'] ?? '') && !isEncoded(headers)
    ? Number(headers['content-length'])
    : undefined;
}
