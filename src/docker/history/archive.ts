// Writes a stored build as an archive for `docker load`. It has no name in it, so that loading it moves no tag.
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { lazy } from '../../base/async/lazy.js';
import type { Digest } from '../../base/oci/digest.js';
import type { Manifest } from '../../base/oci/manifest.js';
import type { ImageStore } from '../../content/store/image-store.js';

const tar = lazy<typeof import('tar-stream')>('tar-stream');

export interface Archive {
  /** Small files, by their paths. */
  files: Record<string, string>;
  blobs: Digest[];
}

const pathOf = (digest: Digest): string => `blobs/${digest.replace(':', '/')}`;

/** For the containerd store, where the root's digest becomes the image's id. It finds the blobs that are left out in its own content. */
export function ociArchive({ mediaType, digest, bytes }: Manifest, blobs: Digest[]): Archive {
  const index = { schemaVersion: 2, manifests: [{ mediaType, digest, size: bytes.length }] };
  return {
    files: { 'oci-layout': '{"imageLayoutVersion":"1.0.0"}', 'index.json': JSON.stringify(index) },
    blobs,
  };
}

/** For the classic store and Podman. They read no layer that they have, but Podman wants a file for it. */
export function dockerArchive(image: Manifest, blobs: Digest[]): Archive {
  const all = image.blobs.map(({ digest }) => digest);
  const [Config, ...Layers] = all.map(pathOf);
  const leftOut = all
    .filter((digest) => !blobs.includes(digest))
    .map((digest) => [pathOf(digest), ''] as const);
  return {
    files: {
      'manifest.json': JSON.stringify([{ Config, Layers, RepoTags: [] }]),
      ...Object.fromEntries(leftOut),
    },
    blobs: blobs.filter((digest) => all.includes(digest)),
  };
}

export function streamOf(
  store: ImageStore,
  { files, blobs }: Archive,
  progress: (bytes: number) => void,
): Readable {
  const pack = tar().pack();
  let sent = 0;
  const write = async (): Promise<void> => {
    for (const [name, text] of Object.entries(files)) pack.entry({ name }, text);
    for (const digest of blobs) {
      const content = await store.open(digest);
      if (!content) throw new Error(`${digest} has left the store`);
      const chunks = async function* (): AsyncGenerator<Buffer> {
        for await (const chunk of content.read()) {
          // The store reuses its buffers, and a stream keeps what it is given.
          yield Buffer.from(chunk);
          progress((sent += chunk.length));
        }
      };
      await pipeline(chunks, pack.entry({ name: pathOf(digest), size: content.size })).finally(() =>
        content.close(),
      );
    }
    pack.finalize();
  };
  write().catch((error: Error) => pack.destroy(error));
  return Readable.from(pack, { objectMode: false });
}
