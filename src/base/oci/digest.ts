import { createHash } from 'node:crypto';

export type Algorithm = 'sha256' | 'sha512';
export type Digest = `${Algorithm}:${string}`;

export function isDigest(text: unknown): text is Digest {
  return typeof text === 'string' && /^(sha256:[0-9a-f]{64}|sha512:[0-9a-f]{128})$/.test(text);
}

export function algorithmOf(digest: Digest): Algorithm {
  return digest.startsWith('sha512') ? 'sha512' : 'sha256';
}

export function hexOf(digest: Digest): string {
  return digest.slice(digest.indexOf(':') + 1);
}

export function digestOf(bytes: Uint8Array | string, algorithm: Algorithm = 'sha256'): Digest {
  return `${algorithm}:${createHash(algorithm).update(bytes).digest('hex')}`;
}

/** A fixed-length name for any text, safe as a file name, a tag or a cache key. */
export function hashName(text: string): string {
  return hexOf(digestOf(text)).slice(0, 40);
}

export function shortDigest(digest: Digest): string {
  return hexOf(digest).slice(0, 12);
}

export async function digestOfStream(
  chunks: AsyncIterable<Buffer> | Buffer[],
  algorithm: Algorithm = 'sha256',
): Promise<Digest> {
  const hash = createHash(algorithm);
  for await (const chunk of chunks) hash.update(chunk);
  return `${algorithm}:${hash.digest('hex')}`;
}
