import type { OutgoingHttpHeaders } from 'node:http';
import { type Digest, shortDigest } from '../oci/digest.js';
import { parseRange } from '../oci/range.js';
import type { BlobAnswer, ManifestAnswer, RepositoryView } from '../resolve/answer.js';
import type { Resolver } from '../resolve/resolver.js';
import type { Activity, Task } from '../status/activity.js';
import type { Source } from '../status/format.js';
import type { Audit } from './audit.js';
import { waitedBefore } from './long-poll.js';
import { reply, type Reply, SOURCE_HEADER, type StreamedBody } from './reply.js';
import type { RegistryRequest } from './request.js';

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

export function blobHeadReply(digest: Digest, source: Source, size?: number): Reply {
  return { status: 200, headers: blobHeaders(digest, source, size) };
}

/** GET and HEAD of manifests and blobs. */
export class PullHandler {
  constructor(
    private readonly resolver: Resolver,
    private readonly audit: Audit,
    private readonly activity: Activity,
  ) {}

  async manifest(request: RegistryRequest, view: RepositoryView, reference: string): Promise<Reply> {
    const started = performance.now() - waitedBefore(request);
    const answer = await this.resolver.manifest(view, reference);
    const { digest, children } = answer.manifest;
    const served = { digest, children, source: answer.source, ms: performance.now() - started };
    this.audit.pull(request.client, { repository: view.repository, reference }, request.method, served);
    return manifestReply(answer);
  }

  async blob(request: RegistryRequest, view: RepositoryView, digest: Digest): Promise<Reply> {
    if (request.method === 'HEAD') {
      const { source, size } = await this.resolver.blobHead(view, digest);
      return blobHeadReply(digest, source, size);
    }
    const answer = await this.resolver.blob(view, digest);
    try {
      return this.blobReply(
        `${view.repository.name}@${shortDigest(digest)}`,
        digest,
        answer,
        request.headers.range,
      );
    } catch (error) {
      await answer.content.close();
      throw error;
    }
  }

  private blobReply(name: string, digest: Digest, { content, source }: BlobAnswer, wanted?: string): Reply {
    const { tasks, bytes } = this.activity;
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
