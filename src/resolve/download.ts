import type { Digest } from '../oci/digest.js';
import { badGateway, RegistryError } from '../oci/errors.js';
import type { ByteRange } from '../oci/range.js';
import type { StagedBlob } from '../store/staged-blob.js';
import type { Content } from '../store/store.js';
import type { BlobStream } from '../upstream/upstream-repository.js';

/** How a reader gets the rest when the disk fails under the download. */
export type Bypass = (range: ByteRange) => AsyncIterable<Buffer>;

/** One blob on its way from upstream to the store. Any number of clients read the file as it grows. */
export class Download {
  private state: 'running' | 'done' | 'unwritable' | RegistryError = 'running';
  private users = 1;
  private waiting: (() => void)[] = [];

  constructor(
    private readonly digest: Digest,
    private readonly stream: BlobStream,
    private readonly staged: StagedBlob,
  ) {
    staged.onWritten = () => this.wakeReaders();
  }

  /** Goes on whoever leaves. Never rejects: readers get the failure. */
  async run(
    keep: (staged: StagedBlob) => Promise<void>,
    onDiskFailure: (error: unknown) => void,
  ): Promise<void> {
    try {
      await this.staged.writeAll(this.stream.chunks);
      await this.staged.verify(this.digest);
      await keep(this.staged);
      this.state = 'done';
    } catch (error) {
      if (!(error instanceof RegistryError)) onDiskFailure(error);
      this.state =
        error instanceof RegistryError
          ? badGateway(`upstream's blob is no good: ${error.message}`)
          : 'unwritable';
    }
    this.wakeReaders();
  }

  cancel(): void {
    this.stream.cancel();
  }

  /** The file stays until its starter and every reader have let go. */
  async release(): Promise<void> {
    if (--this.users === 0) await this.staged.close();
  }

  open(bypass: Bypass): Content {
    this.users++;
    return {
      size: this.stream.size,
      read: (range) => this.follow(bypass, range),
      close: () => this.release(),
    };
  }

  private async *follow(
    bypass: Bypass,
    { start, end }: ByteRange = { start: 0, end: Infinity },
  ): AsyncGenerator<Buffer> {
    for (let position = start; position < end;) {
      const { state, staged } = this;
      if (state instanceof Error) throw state;
      if (state === 'unwritable') {
        yield* bypass({ start: position, end });
        return;
      }
      // The last byte waits for the digest check, so wrong content never completes.
      const safe =
        state === 'done'
          ? staged.written
          : Math.min(staged.written, (this.stream.size ?? staged.written) - 1);
      const available = Math.min(end, safe);
      if (position < available) {
        yield* staged.read({ start: position, end: available });
        position = available;
      } else if (state === 'done') return;
      else await new Promise<void>((wake) => this.waiting.push(wake));
    }
  }

  private wakeReaders(): void {
    for (const wake of this.waiting.splice(0)) wake();
  }
}
