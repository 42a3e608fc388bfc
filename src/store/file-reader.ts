import type { FileHandle } from 'node:fs/promises';
import type { ByteRange } from '../oci/range.js';
import { borrow } from './buffer-pool.js';
import { onDisk } from './files.js';

/** Reads into two buffers in turn: one fills while the caller sends the other. */
export async function* readRange(file: FileHandle, { start, end }: ByteRange): AsyncGenerator<Buffer> {
  const loan = borrow(end - start);
  const size = loan.buffer.length / 2;
  const fill = (turn: number, position: number): Promise<Buffer> => {
    const half = loan.buffer.subarray((turn % 2) * size);
    const filled = onDisk(() => file.read(half, 0, Math.min(size, end - position), position)).then(
      ({ bytesRead }) => {
        if (bytesRead === 0) throw new Error('a stored file is shorter than it should be');
        return half.subarray(0, bytesRead);
      },
    );
    filled.catch(() => undefined);
    return filled;
  };

  let position = start;
  let next = position < end ? fill(0, position) : undefined;
  let finished = false;
  try {
    for (let turn = 1; next; turn++) {
      const chunk: Buffer = await next;
      position += chunk.length;
      next = position < end ? fill(turn, position) : undefined;
      yield chunk;
    }
    finished = true;
  } finally {
    loan.giveBack(finished);
  }
}
