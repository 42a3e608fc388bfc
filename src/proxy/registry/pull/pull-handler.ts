import { BUILDS_ONLY_HEADER, SOURCE_HEADER } from '../../../base/http/headers.js';
import type { Reply } from '../../../base/http/reply.js';
import { isDigest } from '../../../base/oci/digest.js';
import type { Manifest } from '../../../base/oci/manifest.js';
import type { Source } from '../../../base/status/format.js';
import type { Timeouts } from '../../../base/timeouts.js';
import type { RepositoryView } from '../../../content/repository-view.js';
import type { ManifestAnswer, PassThrough } from '../../../content/store/answers.js';
import { Uncacheable } from '../../../content/upstream/http/errors.js';
import { bypassesCache, type DigestResolver } from '../../../resolve/digest-resolver.js';
import type { TagResolver } from '../../../resolve/tag-resolver.js';
import type { Audit } from '../audit.js';
import type { Caller } from '../auth/challenges.js';
import type { Passthrough } from '../passthrough/passthrough.js';
import type { RegistryRequest } from '../request.js';
import type { RepositoryRoute } from '../route.js';
import type { BlobReads } from './blob-reads.js';
import { BuildsOnly } from './builds-only.js';
import type { FailureHints } from './failure-hints.js';
import type { Listings } from './listings.js';
import { LongPolls, waitedBefore } from './long-poll.js';
import { manifestHeadReply, manifestReply } from './replies.js';

interface Parts {
  tags: TagResolver;
  digests: DigestResolver;
  blobs: BlobReads;
  listings: Listings;
  passthrough: Passthrough;
  hints: FailureHints;
  audit: Audit;
  timeouts: Timeouts;
  /** Told of each manifest that a client gets. */
  onServed: (request: RegistryRequest, view: RepositoryView, manifest: Manifest) => void;
}

type ReadRoute = Exclude<RepositoryRoute, { kind: 'upload' }>;

/**
 * Whether the client's Accept header rules out this manifest. Upstream is then asked, since it may convert it or has
 * its own error.
 */
function isUnacceptable(
  { headers: { accept = '' } }: RegistryRequest,
  mediaType: string,
  source: Source,
): boolean {
  const namesOthers =
    accept.includes('application/vnd.') && !accept.includes('*') && !accept.includes(mediaType);
  return namesOthers && (source === 'cache' || source === 'upstream');
}

/** GET and HEAD in a repository. */
export class PullHandler {
  private readonly longPolls: LongPolls;
  private readonly buildsOnly: BuildsOnly;

  constructor(private readonly parts: Parts) {
    this.longPolls = new LongPolls(parts.timeouts);
    this.buildsOnly = new BuildsOnly(parts.tags, parts.digests);
  }

  async handle(
    request: RegistryRequest,
    view: RepositoryView,
    route: ReadRoute,
    caller: Caller,
  ): Promise<Reply> {
    const read = (): Promise<Reply> => this.read(request, view, route);
    const wantsBuildsOnly = request.via === 'port' && BUILDS_ONLY_HEADER in request.headers;
    try {
      return await this.longPolls.run(
        request,
        wantsBuildsOnly ? () => this.buildsOnly.read(view, route, read) : read,
      );
    } catch (error) {
      throw await this.parts.hints.explain(request, view, route, caller, error);
    }
  }

  private async read(request: RegistryRequest, view: RepositoryView, route: ReadRoute): Promise<Reply> {
    const { blobs, listings, passthrough } = this.parts;
    const passThrough = (): Promise<Reply> => passthrough.read(request, view, route);
    try {
      switch (route.kind) {
        case 'manifest':
          return await this.manifest(request, view, route.reference, passThrough);
        case 'blob':
          return await blobs.read(request, view, route.digest, passThrough);
        case 'tags':
          return (await listings.tags(request, view)) ?? (await passThrough());
        case 'referrers':
          return await (view.remote ? passThrough() : listings.referrers(request, view, route.digest));
      }
    } catch (error) {
      if (error instanceof Uncacheable) return passThrough();
      throw error;
    }
  }

  private async manifest(
    request: RegistryRequest,
    view: RepositoryView,
    reference: string,
    passThrough: () => Promise<Reply>,
  ): Promise<Reply> {
    const { tags, digests, audit, timeouts, onServed } = this.parts;
    const started = performance.now() - waitedBefore(request, timeouts);
    const answer: ManifestAnswer | PassThrough = !isDigest(reference)
      ? await tags.resolve(view, reference)
      : bypassesCache(view)
        ? ((await digests.storedManifest(view, reference)) ?? (await tags.resolve(view, reference)))
        : await digests.manifest(view, reference);
    const { source } = answer;
    const found = answer.manifest ?? answer.head;
    const isUsable = found && (isDigest(reference) || !isUnacceptable(request, found.mediaType, source));
    const manifest = isUsable ? answer.manifest : undefined;
    const result = !isUsable
      ? await passThrough()
      : answer.manifest
        ? manifestReply(answer)
        : manifestHeadReply(answer.head!);
    result.headers[SOURCE_HEADER] = source;
    if (manifest) onServed(request, view, manifest);

    const digest = result.headers['docker-content-digest'];
    if (
      result.status === 200 &&
      isDigest(digest) &&
      !['pusher', 'checker', 'browser'].includes(view.requester)
    ) {
      const served = {
        digest,
        children: manifest?.children.slice(0, 256),
        source,
        ms: performance.now() - started,
      };
      audit.pull(request.client, { repository: view.repository, reference }, request.method, served);
    }
    return result;
  }
}
