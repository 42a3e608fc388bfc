import type { Readable } from 'node:stream';
import { parseJson } from '../../base/oci/manifest.js';

/** The daemon's progress and event streams: one JSON document a line. */
export async function* jsonLines<T>(stream: Readable): AsyncGenerator<T> {
  let rest = '';
  for await (const chunk of stream.setEncoding('utf8') as AsyncIterable<string>) {
    const lines = (rest + chunk).split('\n');
    rest = lines.pop() ?? '';
    yield* lines.flatMap((line) => (parseJson(line) ?? []) as T[]);
  }
  if (parseJson(rest)) yield parseJson(rest) as T;
}
