import type { FileHandle } from 'node:fs/promises';
import type { ByteRange } from '../../../base/oci/range.js';
import { borrow, LARGE } from './buffer-pool.js';
import { onDisk } from './files.js';

/**
 * Reads a range of a file into a pooled buffer, so each chunk is valid only until the next is asked for. A large
 * buffer is used in halves: one is filled while the caller sends the other.
 */
export async function* readRange(file: FileHandle, { start, end }: ByteRange): AsyncGenerator<Buffer> {
  const loan = borrow(end - start);
  const parts = loan.buffer.length === LARGE ? 2 : 1;
  const size = loan.buffer.length / parts;
  const fill = (turn: number, position: number): Promise<Buffer> => {
    const part = loan.buffer.subarray((turn % parts) * size);
    const filled = onDisk(() => file.read(part, 0, Math.min(size, end - position), position)).then(
      ({ bytesRead }) => {
        if (bytesRead === 0) throw new Error('a stored file is shorter than it should be');
        return part.subarray(0, bytesRead);
      },
    );
    filled.catch(() => undefined);
    return filled;
  };

  let position = start;
  let ahead: Promise<Buffer> | undefined;
  let finished = false;
  try {
    for (let turn = 0; position < end; turn++) {
      const chunk: Buffer = await (ahead ?? fill(turn, position));
      position += chunk.length;
      ahead = parts > 1 && position < end ? fill(turn + 1, position) : undefined;
      yield chunk;
    }
    finished = true;
  } finally {
    loan.giveBack(finished);
  }
}
