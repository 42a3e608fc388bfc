import type { OutgoingHttpHeaders } from 'node:http';
import { LATE } from '../async/deadline.js';
import { type Digest, shortDigest } from '../oci/digest.js';
import { parseRange } from '../oci/range.js';
import type { BlobAnswer, ManifestAnswer, RepositoryView } from '../resolve/answer.js';
import type { Resolver } from '../resolve/resolver.js';
import type { Activity, Source, Task } from '../status/activity.js';
import type { Audit } from './audit.js';
import type { Exchange } from './exchange.js';
import { longPoll, waitedBefore } from './long-poll.js';
import { send, sendBody, SOURCE_HEADER } from './respond.js';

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

export function sendManifest({ response }: Exchange, { manifest, source }: ManifestAnswer): void {
  send(response, 200, headersFor(manifest.digest, manifest.mediaType, source), manifest.bytes);
}

export function sendBlobHead({ response }: Exchange, digest: Digest, source: Source, size?: number): void {
  response.writeHead(200, blobHeaders(digest, source, size)).end();
}

/** GET and HEAD of manifests and blobs. */
export class PullHandler {
  constructor(
    private readonly resolver: Resolver,
    private readonly audit: Audit,
    private readonly activity: Activity,
  ) {}

  async manifest(exchange: Exchange, view: RepositoryView, reference: string): Promise<void> {
    const started = performance.now() - waitedBefore(exchange);
    const answer = await longPoll(exchange, this.resolver.manifest(view, reference));
    if (answer === LATE) return;
    sendManifest(exchange, answer);
    const { digest, children } = answer.manifest;
    const served = { digest, children, source: answer.source, ms: performance.now() - started };
    this.audit.pull(
      exchange.client,
      { repository: view.repository, reference },
      exchange.request.method,
      served,
    );
  }

  async blob(exchange: Exchange, view: RepositoryView, digest: Digest): Promise<void> {
    if (exchange.request.method === 'HEAD') {
      const found = await longPoll(exchange, this.resolver.blobHead(view, digest));
      return found === LATE ? undefined : sendBlobHead(exchange, digest, found.source, found.size);
    }
    const opening = this.resolver.blob(view, digest);
    const answer = await longPoll(exchange, opening);
    if (answer === LATE) return void opening.then(({ content }) => content.close()).catch(() => undefined);
    const task: Task = { kind: 'pull', name: `${view.repository.name}@${shortDigest(digest)}`, bytes: 0 };
    await this.activity
      .track(task, () => this.stream(exchange, digest, answer, task))
      .finally(() => answer.content.close());
  }

  private async stream(
    { request, response }: Exchange,
    digest: Digest,
    { content, source }: BlobAnswer,
    task: Task,
  ): Promise<void> {
    const { size } = content;
    const range = size === undefined ? undefined : parseRange(request.headers.range, size);
    task.total = range ? range.end - range.start : size;
    const place = range && { 'content-range': `bytes ${range.start}-${range.end - 1}/${size}` };
    response.writeHead(range ? 206 : 200, { ...blobHeaders(digest, source, task.total), ...place });
    if (source === 'upstream') response.flushHeaders();
    await sendBody(response, content.read(range), (bytes) => {
      task.bytes += bytes;
      this.activity.bytes.add(source, bytes);
    });
  }
}
