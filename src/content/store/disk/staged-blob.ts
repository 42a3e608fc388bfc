import { createHash, randomUUID } from 'node:crypto';
import { type FileHandle, open } from 'node:fs/promises';
import { join } from 'node:path';
import pLimit from 'p-limit';
import { LATE, within } from '../../../base/async/deadline.js';
import { Emitter } from '../../../base/async/emitter.js';
import { algorithmOf, type Digest, digestOfStream } from '../../../base/oci/digest.js';
import { RegistryError } from '../../../base/oci/errors.js';
import type { ByteRange } from '../../../base/oci/range.js';
import { readRange } from './file-reader.js';
import { diskProgress, flushing, inFolder, moveIntoPlace, onDisk, removeFile } from './files.js';

/**
 * Each write is a trip through the thread pool, so chunks are gathered into batches. All writers together gather at
 * most this much.
 */
const GATHERED_IN_ALL = 4 * 1024 * 1024;
const BATCH = { least: 32 * 1024, most: 1024 * 1024 };
const CROWD = 8;
/**
 * A batch that is not full is written after this many milliseconds, so that readers of a slow download still get its
 * bytes.
 */
const GATHER_FOR = 10;
/** A large blob is flushed as it arrives, so that the last flush, which the client waits for, is short. */
const FLUSH_EVERY = 16 * 1024 * 1024;

let writers = 0;
const openPaths = new Set<string>();

/** Whether a `StagedBlob` that has not been closed owns this file. */
export const isStaged = (path: string): boolean => openPaths.has(path);

export interface WrittenChunk {
  /** Its place in the blob. */
  start: number;
  bytes: Buffer;
}

/** Content on its way into the store: a temporary file, hashed as it is written. It tells of each batch. */
export class StagedBlob extends Emitter<{ written: [WrittenChunk[]] }> {
  /** The bytes given to `write` so far. */
  size = 0;
  /** Bytes that are in the file, and so can be read. */
  written = 0;
  private readonly hash = createHash('sha256');
  private queue: WrittenChunk[] = [];
  private queued = 0;
  private gathering?: NodeJS.Timeout;
  private readonly oneAtATime = pLimit(1);
  /** The latest batch's write. */
  private writing?: Promise<void>;
  private failure?: Error;
  private flushedAt = 0;
  private isMoved = false;

  private constructor(
    readonly path: string,
    private readonly file: FileHandle,
    /** Milliseconds of a hung disk after which a write counts as failed. */
    private readonly patience?: number,
  ) {
    super();
    openPaths.add(path);
  }

  static async create(folder: string, patience?: number): Promise<StagedBlob> {
    const path = join(folder, randomUUID());
    return new StagedBlob(
      path,
      await inFolder(folder, () => onDisk(() => open(path, 'wx+', 0o600))),
      patience,
    );
  }

  /** Keeps the chunk until it is written, so the caller must not reuse it. */
  async write(chunk: Buffer): Promise<void> {
    if (this.failure) throw this.failure;
    this.queue.push({ start: this.size, bytes: chunk });
    this.size += chunk.length;
    this.queued += chunk.length;
    this.hash.update(chunk);
    if (this.queued < Math.min(BATCH.most, Math.max(BATCH.least, GATHERED_IN_ALL / writers))) {
      this.gathering ??= setTimeout(() => this.startWrite(), GATHER_FOR);
      return;
    }
    // The next batch is gathered while this one is written. With many writers that would only take memory, so they
    // wait.
    const previous = this.writing;
    this.startWrite();
    await (writers > CROWD ? this.writing : previous);
  }

  async writeAll(chunks: AsyncIterable<Buffer> | Buffer[]): Promise<void> {
    writers++;
    try {
      for await (const chunk of chunks) await this.write(chunk);
    } finally {
      writers--;
    }
  }

  private readonly noteFailure = (error: Error): void => void (this.failure ??= error);

  private startWrite(): void {
    clearTimeout(this.gathering);
    const { queue, size } = this;
    [this.queue, this.queued, this.gathering] = [[], 0, undefined];
    this.writing = this.oneAtATime(() => this.writeUpTo(size, queue).catch(this.noteFailure));
  }

  private async writeUpTo(end: number, whole: WrittenChunk[]): Promise<void> {
    for (let batch = whole.map(({ bytes }) => bytes); this.written < end && !this.failure;) {
      const writing = onDisk(() => this.file.writev(batch, this.written));
      const result = await (this.patience ? within(this.patience, writing, diskProgress) : writing);
      if (result === LATE) throw new Error('the disk does not answer');
      const { bytesWritten } = result;
      this.written += bytesWritten;
      // After a short write, writing the rest gives the real error, such as a full disk.
      if (this.written < end) batch = [Buffer.concat(batch).subarray(bytesWritten)];
    }
    if (this.written - this.flushedAt > FLUSH_EVERY) {
      this.flushedAt = this.written;
      flushing(() => this.file.datasync()).catch(this.noteFailure);
    }
    if (this.written === end) this.notify('written', whole);
  }

  private async settle(): Promise<void> {
    this.startWrite();
    await this.writing;
    if (this.failure) throw this.failure;
  }

  sha256(): Digest {
    return `sha256:${this.hash.copy().digest('hex')}`;
  }

  async verify(expected: Digest): Promise<void> {
    await this.settle();
    const actual =
      algorithmOf(expected) === 'sha256'
        ? this.sha256()
        : await digestOfStream(this.read({ start: 0, end: this.size }), 'sha512');
    if (actual !== expected) {
      throw new RegistryError(400, 'DIGEST_INVALID', `the content has digest ${actual}, not ${expected}`);
    }
  }

  /** Flushes the file and renames it. Without the flush, a power cut could leave a short file under the new name. */
  async moveTo(path: string): Promise<void> {
    await flushing(() => this.file.datasync());
    await this.settle();
    await moveIntoPlace(this.path, path);
    this.isMoved = true;
  }

  /** Reads from the open file. That works until `close`, also after the store has renamed the file. */
  read(range: ByteRange): AsyncIterable<Buffer> {
    return readRange(this.file, range);
  }

  async close(): Promise<void> {
    clearTimeout(this.gathering);
    await this.writing;
    await onDisk(() => this.file.close()).catch(() => undefined);
    openPaths.delete(this.path);
    // What can't be removed now is left to abandoned-files.ts.
    if (!this.isMoved) await removeFile(this.path).catch(() => undefined);
  }
}
