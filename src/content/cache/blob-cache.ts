import { LATE, within } from '../../base/async/deadline.js';
import { algorithmOf, type Digest, digestOf } from '../../base/oci/digest.js';
import { badGateway, blobUnknown } from '../../base/oci/errors.js';
import { type ByteRange, sliceStream } from '../../base/oci/range.js';
import { verified } from '../../base/oci/verified.js';
import type { Timeouts } from '../../base/timeouts.js';
import type { BlobAnswer } from '../store/answers.js';
import type { Content } from '../store/backend.js';
import { type Cache, unlessReported } from '../store/best-effort.js';
import { UpstreamUnavailable } from '../upstream/http/errors.js';
import type { BlobStream, UpstreamRepository } from '../upstream/repository.js';
import { type Bypass, Download, withBypass } from './download.js';
import { FastestStream } from './fastest-stream.js';
import { type Grants, partitionFor } from './grants.js';
import { ReadAhead } from './read-ahead.js';

/** A large buffer makes a fast download cheaper. Only the first few at a time get one, or a crowd would fill the memory. */
const LARGE_BUFFER = { bytes: 512 * 1024, downloads: 4 };

interface PendingDownload {
  /**
   * The repository and identity for which the download was started. Other clients need upstream's permission to
   * share it.
   */
  owner: string;
  /** Absent until upstream has answered. */
  download?: Download;
  /** Settles when upstream has answered. */
  answered: Promise<unknown>;
  ended?: Promise<void>;
}

/** Caches upstream's blobs. Each is downloaded once, whichever registries and repositories name it. */
export class BlobCache {
  readonly readAhead: ReadAhead;
  private readonly downloads = new Map<Digest, PendingDownload>();

  constructor(
    private readonly store: Cache,
    private readonly grants: Grants,
    private readonly timeouts: Timeouts,
  ) {
    this.readAhead = new ReadAhead(
      grants,
      timeouts,
      async (digest) => this.downloads.has(digest) || (await store.has(digest)) || this.downloads.has(digest),
    );
  }

  /** Opens a stored blob. If the store fails while it is read, the rest comes from upstream. */
  async openStored(remote: UpstreamRepository, digest: Digest): Promise<Content | undefined> {
    const content = await this.store.open(digest);
    const bypass: Bypass = (range) => direct(remote, digest, range);
    return content && { ...content, read: (range) => withBypass(content.read(range), bypass, range) };
  }

  /**
   * Opens a blob that this client may not simply read from the store. It joins a running download, starts one, or
   * asks upstream whether the client may have the stored bytes.
   */
  async open(remote: UpstreamRepository, digest: Digest): Promise<BlobAnswer | undefined> {
    const owner = `${remote.repository.name} ${this.grants.keyOf(remote)}`;
    let source: 'cache' | 'offline' | undefined;
    for (;;) {
      const pending = this.downloads.get(digest);
      if (pending && !pending.download) {
        // If upstream refuses another client's download, this client still gets its own try.
        const answered = await (pending.owner === owner
          ? pending.answered
          : within(this.timeouts.revalidate, Promise.allSettled([pending.answered])));
        if (answered !== LATE) continue;
        const stream = await this.grants.noting(remote, remote.blob(digest));
        return stream && { content: uncached(stream, digest), source: 'upstream' };
      }
      if (pending?.download && (source || pending.owner === owner)) {
        pending.download.stream.offer(remote);
        return {
          content: pending.download.open((range) => direct(remote, digest, range)),
          source: 'upstream',
        };
      }
      if (source) {
        const content = await this.openStored(remote, digest);
        if (content) return { content, source };
      } else if (pending || (await this.store.has(digest))) {
        source = await this.permit(remote, digest);
        if (!source) return undefined;
        continue;
      }
      if (!this.downloads.has(digest)) return this.start(remote, digest, owner);
    }
  }

  /** Whether a download that is under way has the bytes that a Range header asks for. */
  hasArrived(digest: Digest, range: string): boolean {
    return this.downloads.get(digest)?.download?.hasArrived(range) ?? false;
  }

  /** The size for a HEAD, which starts no download. */
  async head(
    remote: UpstreamRepository,
    digest: Digest,
  ): Promise<{ size?: number; source: BlobAnswer['source'] } | undefined> {
    const size = await this.store.sizeOf(digest);
    if (size === undefined) {
      const found = await this.grants.noting(remote, remote.blobHead(digest));
      return found && { ...found, source: 'upstream' };
    }
    const source = await this.permit(remote, digest);
    return source && { size, source };
  }

  /**
   * We have the blob, but asks upstream whether this client may read it in this repository. Undefined if it has no
   * such blob there.
   */
  private async permit(remote: UpstreamRepository, digest: Digest): Promise<'cache' | 'offline' | undefined> {
    const asking = this.grants.noting(remote, remote.blobHead(digest));
    const isOutage = await remote.upstream.inTime(asking).then(
      () => false,
      (error: unknown) => error instanceof UpstreamUnavailable,
    );
    if (isOutage && (await this.mayServeOffline(remote, digest))) return 'offline';
    if (!(await asking)) return undefined;
    await this.link(remote, digest);
    return 'cache';
  }

  private async mayServeOffline(remote: UpstreamRepository, digest: Digest): Promise<boolean> {
    const { catalog } = this.store;
    const repository = remote.repository.name;
    const partitions = await this.grants.offlinePartitions(remote);
    if (partitions.includes('private') && (await catalog.blobs.private.get(repository, digest))) return true;
    if (await catalog.blobs.cache.get(repository, digest)) return true;
    // The blob may have been fetched for another repository, by a node that therefore never asked for it here. It is
    // allowed if a cached manifest here names it. Anyone can name any digest in a manifest, so this holds only for
    // blobs that were fetched without a client's credentials.
    if (!(await catalog.sharedBlobs.get('', digest))) return false;
    for (const partition of partitions) {
      for await (const row of catalog.manifests[partition].list(repository)) {
        const manifest = await this.store.manifest(row.digest, row.mediaType);
        if (manifest?.blobs.some((blob) => blob.digest === digest)) return true;
      }
    }
    return false;
  }

  private async link(remote: UpstreamRepository, digest: Digest): Promise<void> {
    const { catalog } = this.store;
    const partition = partitionFor(remote);
    await Promise.all([
      catalog.blobs[partition].put({ repository: remote.repository.name, digest }),
      partition === 'cache' && catalog.sharedBlobs.put({ subject: '', name: digest }),
    ]);
  }

  private start(remote: UpstreamRepository, digest: Digest, owner: string): Promise<BlobAnswer | undefined> {
    const { store, grants } = this;
    const begin = async (): Promise<BlobAnswer | undefined> => {
      const bodyBuffer = this.downloads.size < LARGE_BUFFER.downloads ? LARGE_BUFFER.bytes : undefined;
      const stream = await grants.noting(remote, this.readAhead.request(remote, digest, bodyBuffer));
      if (!stream) return undefined;
      // A wrong blob is normally stopped by holding back its last byte. An empty one has none, so it is checked
      // here.
      if (stream.size === 0 && digestOf('', algorithmOf(digest)) !== digest)
        throw badGateway(`upstream sent nothing for ${digest}`);
      const staged = await store.backend.stage().catch(unlessReported);
      if (!staged) return { content: uncached(stream, digest), source: 'upstream' };
      const download = (pending.download = new Download(
        digest,
        new FastestStream(digest, stream, this.timeouts),
        staged,
        store.backend,
        this.timeouts,
      ));
      pending.ended = download
        .run(() => store.add(staged, digest).then(() => this.link(remote, digest)))
        .then(() => {
          this.downloads.delete(digest);
          return download.release();
        });
      return { content: download.open((range) => direct(remote, digest, range)), source: 'upstream' };
    };
    const answered = begin().finally(() => pending.download ?? this.downloads.delete(digest));
    const pending: PendingDownload = { owner, answered };
    this.downloads.set(digest, pending);
    return answered;
  }

  /** Resolves when no download of this blob is under way. */
  async settled(digest: Digest): Promise<void> {
    await this.downloads.get(digest)?.ended;
  }

  async close(): Promise<void> {
    const downloads = [...this.downloads.values()];
    for (const { download } of downloads) download?.cancel();
    await within(this.timeouts.storeTransfer, Promise.all(downloads.flatMap(({ ended }) => ended ?? [])));
  }
}

/**
 * Streams a blob from upstream without storing it. Even for a range the whole is read, so that its digest can be
 * checked.
 */
function uncached(stream: BlobStream, digest: Digest): Content {
  return {
    size: stream.size,
    read: (range = { start: 0, end: Infinity }) => sliceStream(verified(stream.chunks, digest), range),
    close: () => Promise.resolve(stream.cancel()),
  };
}

async function* direct(remote: UpstreamRepository, digest: Digest, range: ByteRange): AsyncGenerator<Buffer> {
  const stream = await remote.blob(digest);
  if (!stream) throw blobUnknown(digest);
  yield* uncached(stream, digest).read(range);
}
