import { LATE, within } from '../async/deadline.js';
import { RegistryError } from './errors.js';

/** From `start` up to, but not including, `end`. */
export interface ByteRange {
  start: number;
  end: number;
}

/**
 * The range that a Range header asks for. Undefined for forms that RFC 9110 lets a server ignore, such as several
 * ranges.
 */
export function parseRange(header: string | undefined, size: number): ByteRange | undefined {
  const [, first, last] = /^bytes=(\d*)-(\d*)$/i.exec(header?.trim() ?? '') ?? [];
  if ((!first && !last) || (first && last && Number(last) < Number(first))) return undefined;
  const start = first ? Number(first) : Math.max(0, size - Number(last));
  if (start >= size) {
    throw new RegistryError(416, 'SIZE_INVALID', `the range starts past the blob's ${size} bytes`, {
      'content-range': `bytes */${size}`,
    });
  }
  return { start, end: first && last ? Math.min(size, Number(last) + 1) : size };
}

/** Whether a Range header may ask for less than the whole. containerd starts each download with `bytes=0-`. */
export const isPartial = (header?: string): header is string =>
  header !== undefined && !/^bytes=0-$/i.test(header.trim());

/** Reads all of a stream, but lets through only the bytes of a range. */
export async function* sliceStream(chunks: AsyncIterable<Buffer>, range: ByteRange): AsyncGenerator<Buffer> {
  let offset = 0;
  for await (const chunk of chunks) {
    const part = chunk.subarray(Math.max(0, range.start - offset), Math.max(0, range.end - offset));
    offset += chunk.length;
    if (part.length > 0) yield part;
  }
}

/** Collects a stream that must be small. Chunks are copied, since some sources reuse theirs. */
export async function readAtMost(
  chunks: AsyncIterable<Buffer>,
  limit: number,
  what: string,
): Promise<Buffer> {
  const parts: Buffer[] = [];
  let size = 0;
  for await (const chunk of chunks) {
    size += chunk.length;
    if (size > limit)
      throw new RegistryError(413, 'SIZE_INVALID', `${what} is over the limit of ${limit} bytes`);
    parts.push(Buffer.from(chunk));
  }
  return Buffer.concat(parts);
}

/** Reads the start of a stream, until it has more than `bytes` or the time is up. `whole` gives all of it again. */
export async function peekStream(
  stream: AsyncIterable<Buffer>,
  bytes: number,
  milliseconds: number,
): Promise<{ start: Buffer; whole: AsyncIterable<Buffer> }> {
  const rest = stream[Symbol.asyncIterator]();
  const chunks: Buffer[] = [];
  let isLate = false;
  const read = async (): Promise<void> => {
    for (let size = 0; size <= bytes && !isLate;) {
      const next = await rest.next();
      if (next.done) return;
      size += next.value.length;
      chunks.push(next.value);
    }
  };
  const reading = read();
  isLate = (await within(milliseconds, reading).catch(() => undefined)) === LATE;

  async function* whole(): AsyncGenerator<Buffer> {
    await reading;
    yield* chunks.splice(0);
    yield* { [Symbol.asyncIterator]: () => rest };
  }
  return { start: Buffer.concat(chunks), whole: whole() };
}
