import type { OutgoingHttpHeaders } from 'node:http';
import { SOURCE_HEADER } from '../../../base/http/headers.js';
import { type Reply, reply, type StreamedBody } from '../../../base/http/reply.js';
import { type Digest, isDigest, shortDigest } from '../../../base/oci/digest.js';
import { isPartial, parseRange } from '../../../base/oci/range.js';
import type { Activity, Task } from '../../../base/status/activity.js';
import type { Source } from '../../../base/status/format.js';
import type { Timeouts } from '../../../base/timeouts.js';
import type { ReadAhead } from '../../../content/cache/read-ahead.js';
import type { RepositoryView } from '../../../content/repository-view.js';
import type { BlobAnswer, ManifestAnswer, PassThrough } from '../../../content/store/answers.js';
import { bypassesCache, type DigestResolver } from '../../../resolve/digest-resolver.js';
import type { TagResolver } from '../../../resolve/tag-resolver.js';
import type { NodePlatforms } from '../../../team/gateway/node-platforms.js';
import type { Audit } from '../audit.js';
import type { RegistryRequest } from '../request.js';
import { isNodeRuntime } from '../requester.js';
import { waitedBefore } from './long-poll.js';

function headersFor(digest: Digest, type: string, source: Source): OutgoingHttpHeaders {
  return {
    'content-type': type,
    'docker-content-digest': digest,
    etag: `"${digest}"`,
    [SOURCE_HEADER]: source,
  };
}

function blobHeaders(digest: Digest, source: Source, size?: number): OutgoingHttpHeaders {
  const length = size === undefined ? {} : { 'content-length': size, 'accept-ranges': 'bytes' };
  return { ...headersFor(digest, 'application/octet-stream', source), ...length };
}

export function manifestReply({ manifest, source }: ManifestAnswer): Reply {
  return reply(200, headersFor(manifest.digest, manifest.mediaType, source), manifest.bytes);
}

function manifestHeadReply({ digest, mediaType, size }: NonNullable<PassThrough['head']>): Reply {
  return { status: 200, headers: { ...headersFor(digest, mediaType, 'upstream'), 'content-length': size } };
}

export function blobHeadReply(digest: Digest, source: Source, size?: number): Reply {
  return { status: 200, headers: blobHeaders(digest, source, size) };
}

interface Parts {
  tags: TagResolver;
  digests: DigestResolver;
  audit: Audit;
  activity: Activity;
  timeouts: Timeouts;
  platforms: NodePlatforms;
  readAhead: ReadAhead;
}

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

/** GET and HEAD of manifests and blobs. `passThrough` sends the request to upstream as it is. */
export class PullHandler {
  constructor(private readonly parts: Parts) {}

  async manifest(
    request: RegistryRequest,
    view: RepositoryView,
    reference: string,
    passThrough: () => Promise<Reply>,
  ): Promise<Reply> {
    const started = performance.now() - waitedBefore(request, this.parts.timeouts);
    const answer = await this.resolve(view, reference);
    const found = answer.manifest ?? answer.head;
    const isUsable =
      found && (isDigest(reference) || !isUnacceptable(request, found.mediaType, answer.source));
    const manifest = isUsable ? answer.manifest : undefined;
    const result = !isUsable
      ? await passThrough()
      : answer.manifest
        ? manifestReply(answer)
        : manifestHeadReply(answer.head!);
    result.headers[SOURCE_HEADER] = answer.source;
    if (manifest && view.remote) this.parts.readAhead.served(view.remote, manifest);
    if (manifest && isNodeRuntime(request.headers)) this.parts.platforms.servedToNode(manifest);
    const digest = result.headers['docker-content-digest'];
    if (
      result.status === 200 &&
      isDigest(digest) &&
      !['pusher', 'checker', 'browser'].includes(view.requester)
    ) {
      const served = {
        digest,
        children: manifest?.children.slice(0, 256),
        source: answer.source,
        ms: performance.now() - started,
      };
      this.parts.audit.pull(
        request.client,
        { repository: view.repository, reference },
        request.method,
        served,
      );
    }
    return result;
  }

  private async resolve(view: RepositoryView, reference: string): Promise<ManifestAnswer | PassThrough> {
    const { tags, digests } = this.parts;
    if (!isDigest(reference)) return tags.resolve(view, reference);
    if (!bypassesCache(view)) return digests.manifest(view, reference);
    // Under `pushTo: upstream`, a pull by digest may publish too.
    return (await digests.storedManifest(view, reference)) ?? tags.resolve(view, reference);
  }

  async blob(
    request: RegistryRequest,
    view: RepositoryView,
    digest: Digest,
    passThrough: () => Promise<Reply>,
  ): Promise<Reply> {
    const { digests, activity } = this.parts;
    const { range } = request.headers;
    const isPassed = bypassesCache(view)
      ? !(await digests.linkedBlob(view, digest))
      : request.method === 'GET' && isPartial(range) && (await digests.lacksRange(view, digest, range));
    if (isPassed) {
      const passed = await passThrough();
      (passed.body as StreamedBody).onSent = (count) => activity.bytes.add('upstream', count);
      return passed;
    }
    if (request.method === 'HEAD') {
      const { source, size } = await digests.blobHead(view, digest);
      return blobHeadReply(digest, source, size);
    }
    const ended = view.remote && this.parts.readAhead.reading(view.remote, digest, () => request.left());
    let answer: BlobAnswer | undefined;
    try {
      answer = await digests.blob(view, digest);
      return this.blobReply(`${view.repository.name}@${shortDigest(digest)}`, digest, answer, range, ended);
    } catch (error) {
      ended?.();
      await answer?.content.close();
      throw error;
    }
  }

  private blobReply(
    name: string,
    digest: Digest,
    { content, source }: BlobAnswer,
    wanted?: string,
    ended?: () => void,
  ): Reply {
    const { tasks, bytes } = this.parts.activity;
    const { size } = content;
    const range = size === undefined ? undefined : parseRange(wanted, size);
    const task: Task = { kind: 'pull', name, bytes: 0, total: range ? range.end - range.start : size };
    const place = range && { 'content-range': `bytes ${range.start}-${range.end - 1}/${size}` };
    tasks.add(task);
    const body: StreamedBody = {
      chunks: content.read(range),
      slow: source === 'upstream',
      onSent(count) {
        task.bytes += count;
        bytes.add(source, count);
      },
      close() {
        tasks.delete(task);
        ended?.();
        return content.close();
      },
    };
    return {
      status: range ? 206 : 200,
      headers: { ...blobHeaders(digest, source, task.total), ...place },
      body,
    };
  }
}
