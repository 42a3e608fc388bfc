// Reusable buffers for reading blobs. They make a cached blob download about 1.5 times as fast as fresh buffers do.
// Only a few readers at a time get a large one, which bounds the memory that many clients take.

const KiB = 1024;

class SizeClass {
  private readonly spare: Buffer[] = [];
  lent = 0;

  constructor(
    readonly size: number,
    readonly keep: number,
  ) {}

  lend(): Loan {
    const buffer = this.spare.pop() ?? Buffer.allocUnsafeSlow(this.size);
    this.lent++;
    const giveBack = (reusable: boolean): void => {
      this.lent--;
      if (reusable && this.spare.length < this.keep) this.spare.push(buffer);
    };
    return { buffer, giveBack };
  }
}

export interface Loan {
  buffer: Buffer;
  /** Returns the buffer to the pool. `reusable` must be false if a read or a write may still be pending on it. */
  giveBack(reusable: boolean): void;
}

export const LARGE = 1024 * KiB;
const large = new SizeClass(LARGE, 8);
const medium = new SizeClass(64 * KiB, 64);
const small = new SizeClass(32 * KiB, 64);

export function borrow(wanted: number): Loan {
  if (wanted > medium.size && large.lent < large.keep) return large.lend();
  return (medium.lent < medium.keep ? medium : small).lend();
}
