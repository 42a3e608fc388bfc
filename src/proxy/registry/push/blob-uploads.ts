import { randomUUID } from 'node:crypto';
import { isRead } from '../../../base/http/methods.js';
import { type Reply, reply } from '../../../base/http/reply.js';
import { limits } from '../../../base/limits.js';
import { type Digest, isDigest } from '../../../base/oci/digest.js';
import { RegistryError, unsupported } from '../../../base/oci/errors.js';
import type { Timeouts } from '../../../base/timeouts.js';
import type { StagedBlob } from '../../../content/store/disk/staged-blob.js';
import type { ImageStore } from '../../../content/store/image-store.js';
import { bodyOf, locationOf, type RegistryRequest } from '../request.js';
import { requireDigest } from '../route.js';

/** Where uploaded blobs go. */
export interface UploadTarget {
  /** The repository's path in URLs. */
  path: string;
  /** An upload belongs to the target that opened it. */
  owner: string;
  /** Whether uploads count against `limits.openUploads`. The daemon's don't, so that clients can't block a delivery. */
  limited: boolean;
  mount(digest: Digest, from: string | null): Promise<boolean>;
  keep(staged: StagedBlob, digest: Digest): Promise<void>;
}

interface Upload {
  id: string;
  target: UploadTarget;
  staged: StagedBlob;
  busy: boolean;
  expiry: NodeJS.Timeout;
}

/** Blob uploads: monolithic, chunked, streamed and mounted. */
export class BlobUploads {
  private readonly open = new Map<string, Upload>();
  private counted = 0;

  constructor(
    private readonly store: ImageStore,
    private readonly timeouts: Timeouts,
  ) {}

  async handle(request: RegistryRequest, target: UploadTarget, id: string): Promise<Reply> {
    const { method } = request;
    if (!id) {
      if (method !== 'POST') throw unsupported('POST');
      return this.begin(request, target);
    }
    const upload = this.open.get(id);
    if (upload?.target.owner !== target.owner)
      throw new RegistryError(404, 'BLOB_UPLOAD_UNKNOWN', 'blob upload unknown to registry');
    if (isRead(request)) return reply(204, progressOf(request, upload));
    if (upload.busy)
      throw new RegistryError(416, 'BLOB_UPLOAD_INVALID', 'another request is writing to this upload');
    switch (method) {
      case 'PATCH':
        await this.append(request, upload);
        return reply(202, progressOf(request, upload));
      case 'PUT':
        return this.finish(request, upload, requireDigest(request.query.get('digest')));
      case 'DELETE':
        await this.drop(upload);
        return reply(204);
      default:
        throw unsupported('GET, PATCH, PUT, DELETE');
    }
  }

  private async begin(request: RegistryRequest, target: UploadTarget): Promise<Reply> {
    const { query } = request;
    const mount = query.get('mount');
    if (isDigest(mount) && (await target.mount(mount, query.get('from'))))
      return createdReply(request, target, mount);
    const digest = query.has('digest') ? requireDigest(query.get('digest')) : undefined;
    if (!/^sha(256|512)$/.test(query.get('digest-algorithm') ?? 'sha256')) {
      throw new RegistryError(400, 'DIGEST_INVALID', 'the digest algorithm must be sha256 or sha512');
    }
    if (target.limited && this.counted >= limits.openUploads) {
      throw new RegistryError(
        429,
        'TOOMANYREQUESTS',
        `${limits.openUploads} uploads are open already; finish or cancel some`,
      );
    }
    this.counted += Number(target.limited);
    const staged = await this.store.backend.stage().catch((error: unknown) => {
      this.counted -= Number(target.limited);
      throw error;
    });
    const expiry = setTimeout(
      () => void (upload.busy ? expiry.refresh() : this.drop(upload)),
      this.timeouts.idleUpload,
    ).unref();
    const upload: Upload = { id: randomUUID(), target, staged, busy: false, expiry };
    this.open.set(upload.id, upload);
    if (digest) return this.finish(request, upload, digest).finally(() => this.drop(upload));
    return reply(202, progressOf(request, upload));
  }

  private async append(request: RegistryRequest, upload: Upload): Promise<void> {
    const { 'content-range': range, 'content-length': length } = request.headers;
    const [, start, end] = /^(?:bytes[ =])?(\d+)-(\d+)/.exec(range ?? '') ?? [];
    if (range && Number(start) !== upload.staged.size) {
      throw new RegistryError(
        416,
        'BLOB_UPLOAD_INVALID',
        `the next chunk starts at byte ${upload.staged.size}`,
        progressOf(request, upload),
      );
    }
    if (range && Number(length) > 0 && Number(length) !== Number(end) - Number(start) + 1) {
      throw new RegistryError(400, 'SIZE_INVALID', 'Content-Length does not match Content-Range');
    }
    upload.busy = true;
    try {
      await upload.staged.writeAll(bodyOf(request));
    } catch (error) {
      // Only a client that sends ranges can resume; any other starts a new upload.
      if (!range) await this.drop(upload);
      throw error;
    } finally {
      upload.busy = false;
      if (this.open.has(upload.id)) upload.expiry.refresh();
    }
  }

  private async finish(request: RegistryRequest, upload: Upload, digest: Digest): Promise<Reply> {
    await this.append(request, upload);
    upload.busy = true;
    await upload.target.keep(upload.staged, digest).finally(() => this.drop(upload));
    return createdReply(request, upload.target, digest);
  }

  private async drop(upload: Upload): Promise<void> {
    if (!this.open.delete(upload.id)) return;
    this.counted -= Number(upload.target.limited);
    clearTimeout(upload.expiry);
    await upload.staged.close();
  }

  async close(): Promise<void> {
    await Promise.all([...this.open.values()].map((upload) => this.drop(upload)));
  }
}

function progressOf(request: RegistryRequest, { id, target, staged }: Upload): Record<string, string> {
  return {
    location: locationOf(request, `/v2/${target.path}/blobs/uploads/${id}`),
    range: `0-${Math.max(0, staged.size - 1)}`,
    'docker-upload-uuid': id,
  };
}

function createdReply(request: RegistryRequest, { path }: UploadTarget, digest: Digest): Reply {
  return reply(201, {
    location: locationOf(request, `/v2/${path}/blobs/${digest}`),
    'docker-content-digest': digest,
  });
}
