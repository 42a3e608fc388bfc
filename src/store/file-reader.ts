import type { FileHandle } from 'node:fs/promises';
import type { ByteRange } from '../oci/range.js';

// Large reads are faster, but only a few readers at a time get them, which bounds memory.
const LARGE = 1024 * 1024;
const SMALL = 64 * 1024;
const LARGE_READERS = 4;

const spareBuffers: Buffer[] = [];
let largeReaders = 0;

/** Reads into two buffers in turn: one fills while the caller sends the other. */
export async function* readRange(file: FileHandle, { start, end }: ByteRange): AsyncGenerator<Buffer> {
  const large = end - start > LARGE && largeReaders < LARGE_READERS;
  if (large) largeReaders++;
  const size = large ? LARGE : Math.min(SMALL, end - start);
  const both = (large && spareBuffers.pop()) || Buffer.allocUnsafe(2 * size);
  const fill = (turn: number, position: number): Promise<Buffer> => {
    const half = both.subarray((turn % 2) * size);
    const filled = file.read(half, 0, Math.min(size, end - position), position).then(({ bytesRead }) => {
      if (bytesRead === 0) throw new Error('a stored file is shorter than it should be');
      return half.subarray(0, bytesRead);
    });
    filled.catch(() => undefined);
    return filled;
  };

  let position = start;
  let next = position < end ? fill(0, position) : undefined;
  try {
    for (let turn = 1; next; turn++) {
      const chunk: Buffer = await next;
      position += chunk.length;
      next = position < end ? fill(turn, position) : undefined;
      yield chunk;
    }
    // A reader that left early may still have a write pending on its buffer.
    if (large) spareBuffers.push(both);
  } finally {
    if (large) largeReaders--;
  }
}
