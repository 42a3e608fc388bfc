// Large buffers make transfers fast, but only a few transfers at a time get one, which bounds memory.
// All are reused: fresh ones would pile up until the next garbage collection.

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
  /** A buffer is not reusable while a read or a write may still be pending on it. */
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
