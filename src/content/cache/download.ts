import { within } from '../../base/async/deadline.js';
import type { Digest } from '../../base/oci/digest.js';
import { badGateway, RegistryError } from '../../base/oci/errors.js';
import { type ByteRange, parseRange } from '../../base/oci/range.js';
import type { Timeouts } from '../../base/timeouts.js';
import type { Content } from '../store/backend.js';
import { type BestEffortStore, StoreFailure, unlessReported } from '../store/best-effort.js';
import { diskProgress } from '../store/disk/files.js';
import type { StagedBlob, WrittenChunk } from '../store/disk/staged-blob.js';
import type { FastestStream } from './fastest-stream.js';

/** Fetches a range straight from upstream, for a reader whose store has failed. */
export type Bypass = (range: ByteRange) => AsyncIterable<Buffer>;

/** Yields the store's chunks. If the store fails, it goes on through `bypass` from the same byte. */
export async function* withBypass(
  chunks: AsyncIterable<Buffer>,
  bypass: Bypass,
  { start, end }: ByteRange = { start: 0, end: Infinity },
): AsyncGenerator<Buffer> {
  let position = start;
  try {
    for await (const chunk of chunks) {
      position += chunk.length;
      yield chunk;
    }
  } catch (error) {
    unlessReported(error);
    yield* bypass({ start: position, end });
  }
}

/**
 * One blob on its way from upstream to the store. Clients that keep up get it from memory, and others read the file as
 * it grows.
 */
export class Download {
  private state: 'running' | 'done' | 'unwritable' | RegistryError = 'running';
  private users = 1;
  private waiting: (() => void)[] = [];
  /** The chunks of the two batches that were written last. */
  private latest: WrittenChunk[] = [];

  constructor(
    private readonly digest: Digest,
    readonly stream: FastestStream,
    private readonly staged: StagedBlob,
    private readonly cache: BestEffortStore,
    private readonly timeouts: Timeouts,
  ) {
    let before: WrittenChunk[] = [];
    staged.on('written', (batch) => {
      if (batch.length === 0 || this.users === 1) return;
      this.latest = [...before, ...batch];
      before = batch;
      this.wakeReaders();
    });
  }

  /** Downloads and stores the blob, even if all clients leave. It never rejects: a failure is thrown to the readers. */
  async run(keep: () => Promise<void>): Promise<void> {
    let keeping: Promise<void> | undefined;
    try {
      await this.staged.writeAll(this.stream.chunks);
      await this.staged.verify(this.digest);
      keeping = keep().catch((error: unknown) => this.cache.report(error));
      await within(this.timeouts.lastByteHold, keeping);
      this.state = 'done';
    } catch (error) {
      const isUpstreams = error instanceof RegistryError;
      if (isUpstreams) this.stream.distrust();
      else this.cache.report(error);
      this.state = isUpstreams ? badGateway(`upstream's blob is no good: ${error.message}`) : 'unwritable';
    }
    this.wakeReaders();
    await keeping;
  }

  hasArrived(header: string): boolean {
    const { size } = this.stream;
    return size !== undefined && (parseRange(header, size)?.end ?? size) <= this.staged.written;
  }

  cancel(): void {
    this.stream.cancel();
  }

  /** Closes the file once the download itself and every reader have called this. */
  async release(): Promise<void> {
    if (--this.users === 0) await this.staged.close();
  }

  open(bypass: Bypass): Content {
    this.users++;
    return {
      size: this.stream.size,
      read: (range) => withBypass(this.follow(range), bypass, range),
      close: () => this.release(),
    };
  }

  private async *follow({ start, end }: ByteRange = { start: 0, end: Infinity }): AsyncGenerator<Buffer> {
    for (let position = start; position < end;) {
      const { state, staged } = this;
      if (state instanceof Error) throw state;
      if (state === 'unwritable') throw new StoreFailure('the download could not be written');
      // The last byte waits for the digest check, so wrong content never completes.
      const safe =
        state === 'done'
          ? staged.written
          : Math.min(staged.written, (this.stream.size ?? staged.written) - 1);
      const available = Math.min(end, safe);
      const held = this.latest.find(
        ({ start, bytes }) => start <= position && position < start + bytes.length,
      );
      if (position < available && held) {
        const chunk = held.bytes.subarray(position - held.start, available - held.start);
        position += chunk.length;
        yield chunk;
      } else if (position < available) {
        yield* this.cache.timely(staged.read({ start: position, end: available }), diskProgress);
        position = available;
      } else if (state === 'done') return;
      else await new Promise<void>((wake) => this.waiting.push(wake));
    }
  }

  private wakeReaders(): void {
    for (const wake of this.waiting.splice(0)) wake();
  }
}
