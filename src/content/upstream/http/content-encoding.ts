// We ask for no compression, but some web servers in front of registries apply it all the same.
import * as zlib from 'node:zlib';

type Decoder = (bytes: Buffer, options: { maxOutputLength: number }) => Buffer;

const DECODERS = new Map<string, Decoder | undefined>([
  ['gzip', zlib.gunzipSync],
  ['x-gzip', zlib.gunzipSync],
  // The standard wants a zlib header, whose low bits are 8. Some servers leave it out.
  [
    'deflate',
    (bytes, options) => (bytes[0]! % 16 === 8 ? zlib.inflateSync : zlib.inflateRawSync)(bytes, options),
  ],
  ['br', zlib.brotliDecompressSync],
  // Node has it from 22.15 on.
  ['zstd', (zlib as { zstdDecompressSync?: Decoder }).zstdDecompressSync],
]);

type Headers = Record<string, string | undefined>;

/** In the order in which they have to be undone. Other words, such as `identity` or `utf-8`, change no byte. */
const encodingsIn = (headers: Headers): string[] =>
  (headers['content-encoding']?.toLowerCase().split(/\s*,\s*/) ?? [])
    .filter((name) => DECODERS.has(name))
    .reverse();

export const isEncoded = (headers: Headers): boolean => encodingsIn(headers).length > 0;

/** Undoes a small body's Content-Encoding. Undefined if that can't be done, or would give more than `limit` bytes. */
export function decodeBody(body: Buffer, headers: Headers, limit: number): Buffer | undefined {
  const decode = (bytes: Buffer | undefined, name: string): Buffer | undefined =>
    bytes && DECODERS.get(name)?.(bytes, { maxOutputLength: limit });
  try {
    return encodingsIn(headers).reduce(decode, body);
  } catch {
    return undefined;
  }
}
