import { createHash } from 'node:crypto';
import { algorithmOf, type Digest, hexOf } from './digest.js';
import { RegistryError } from './errors.js';

export class WrongDigest extends RegistryError {
  constructor(digest: Digest) {
    super(502, 'UNAVAILABLE', `the bytes sent for ${digest} have another digest`);
  }
}

/**
 * Passes a stream on, but holds its last chunk back until the digest is checked. A client never gets all of a wrong
 * blob.
 */
export async function* verified(chunks: AsyncIterable<Buffer>, digest: Digest): AsyncGenerator<Buffer> {
  const hash = createHash(algorithmOf(digest));
  let held: Buffer | undefined;
  for await (const chunk of chunks) {
    if (chunk.length === 0) continue;
    hash.update(chunk);
    if (held) yield held;
    held = chunk;
  }
  if (hash.digest('hex') !== hexOf(digest)) throw new WrongDigest(digest);
  if (held) yield held;
}
