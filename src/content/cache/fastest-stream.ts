import type { Digest } from '../../base/oci/digest.js';
import { peekStream, sliceStream } from '../../base/oci/range.js';
import type { Timeouts } from '../../base/timeouts.js';
import type { BlobStream, UpstreamRepository } from '../upstream/repository.js';

const TRIAL_BYTES = 4 * 1024 * 1024;
const CLEARLY_FASTER = 2;

interface Source {
  chunks: AsyncIterable<Buffer>;
  /** The byte of the blob at which `chunks` begins. */
  start: number;
}

/**
 * A blob's bytes, from whichever connection gives them fastest. A slow download must not hold up a client that joins it,
 * so that client's own source is tried beside it, and takes over if it is clearly faster. On a thin link it isn't, and
 * all go on sharing one download.
 */
export class FastestStream implements BlobStream {
  readonly size?: number;
  readonly chunks = this.read();
  private offset = 0;
  private isOver = false;
  private successor?: Source;
  private readonly tried = new Set<string>();

  constructor(
    private readonly digest: Digest,
    private current: BlobStream,
    private readonly timeouts: Timeouts,
  ) {
    this.size = current.size;
  }

  cancel(): void {
    this.isOver = true;
    this.current.cancel();
  }

  distrust(): void {
    this.current.distrust();
  }

  private async *read(): AsyncGenerator<Buffer, void> {
    try {
      for (let source: Source = { chunks: this.current.chunks, start: 0 }; ;) {
        try {
          return yield* this.newBytesOf(source);
        } catch (error) {
          if (!this.successor) throw error;
          [source, this.successor] = [this.successor, undefined];
        }
      }
    } finally {
      this.cancel();
    }
  }

  private async *newBytesOf({ chunks, start }: Source): AsyncGenerator<Buffer, void> {
    for await (const chunk of start === this.offset
      ? chunks
      : sliceStream(chunks, { start: this.offset - start, end: Infinity })) {
      this.offset += chunk.length;
      yield chunk;
    }
  }

  /** Each registry gets one trial. The caller must have checked that `remote` may read the blob. */
  offer(remote: UpstreamRepository): void {
    if (this.tried.has(remote.repository.registry)) return;
    this.tried.add(remote.repository.registry);
    const before = this.offset;
    const { beforeTrial, worthATrial } = this.timeouts;
    setTimeout(() => {
      const timeLeft = (((this.size ?? Infinity) - this.offset) / (this.offset - before)) * beforeTrial;
      if (!this.isOver && timeLeft > worthATrial) this.trial(remote).catch(() => undefined);
    }, beforeTrial).unref();
  }

  private async trial(remote: UpstreamRepository): Promise<void> {
    const start = this.offset;
    const rival = await remote.blob(this.digest, { offset: start });
    if (!rival) return;
    const before = this.offset;
    const sample = await peekStream(rival.chunks, TRIAL_BYTES, this.timeouts.trial);
    if (this.isOver || this.successor || sample.start.length <= CLEARLY_FASTER * (this.offset - before))
      return rival.cancel();

    const slower = this.current;
    [this.current, this.successor] = [rival, { chunks: sample.whole, start }];
    slower.cancel();
  }
}
