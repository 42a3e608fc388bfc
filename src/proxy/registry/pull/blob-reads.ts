import type { Reply, StreamedBody } from '../../../base/http/reply.js';
import { type Digest, shortDigest } from '../../../base/oci/digest.js';
import { isPartial, parseRange } from '../../../base/oci/range.js';
import type { Activity, Task } from '../../../base/status/activity.js';
import type { ReadAhead } from '../../../content/cache/read-ahead.js';
import type { RepositoryView } from '../../../content/repository-view.js';
import type { BlobAnswer } from '../../../content/store/answers.js';
import { bypassesCache, type DigestResolver } from '../../../resolve/digest-resolver.js';
import type { RegistryRequest } from '../request.js';
import { blobHeaders, blobHeadReply } from './replies.js';

/** GET and HEAD of blobs. */
export class BlobReads {
  constructor(
    private readonly parts: { digests: DigestResolver; readAhead: ReadAhead; activity: Activity },
  ) {}

  /** `passThrough` sends the request to upstream as it is. */
  async read(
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
