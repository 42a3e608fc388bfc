import { Readable } from 'node:stream';
import { type Credentials, scopeOf } from '../../base/oci/auth.js';
import type { Digest } from '../../base/oci/digest.js';
import { digestsIn, type Hold, type ImageStore } from '../store/image-store.js';
import { RemoteRepository, type Send } from '../store/registry/remote-repository.js';
import type { Upstream } from './failover.js';
import type { Identity } from './login/identities.js';

export function writerFor(upstream: Upstream, path: string, identity: Identity): Send {
  return (call) => {
    const timeout =
      call.body instanceof Readable ? upstream.timeouts.upstreamWriteAnswer : upstream.timeouts.upstreamBrief;
    const { root } = upstream.home.endpoint;
    // Upstream's upload location already has the project's prefix. It is taken off here, since `send` adds it again.
    const target =
      call.method === 'PUT' && call.path.includes('/uploads/') ? root.fromUpstream(call.path) : call.path;
    return upstream.home.send({
      ...call,
      path: target,
      repository: path,
      scopes: [scopeOf(path, 'pull,push')],
      identity,
      timeout,
    });
  };
}

async function* copied(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  for await (const chunk of chunks) yield Buffer.from(chunk);
}

/** Pushes a stored image to upstream, for when the daemon can't push it there itself. */
export async function copyToUpstream(
  store: ImageStore,
  digest: Digest,
  to: { upstream: Upstream; path: string; reference: string; credentials?: Credentials },
  hold: Hold,
): Promise<void> {
  const { upstream, path, credentials } = to;
  const identity: Identity = credentials ? { kind: 'client', credentials } : { kind: 'anonymous' };
  const remote = new RemoteRepository(
    writerFor(upstream, path, identity),
    path,
    upstream.home.endpoint.url.host,
  );
  const root = await store.manifest(digest);
  if (!root) throw new Error(`${digest} left the store`);
  const { manifests, blobs } = await store.tree(root);
  hold.add(...digestsIn({ manifests, blobs }));
  for (const blob of blobs) {
    const content = await store.open(blob);
    if (!content) throw new Error(`${blob} left the store`);
    const body = (): Readable => Readable.from(copied(content.read()), { objectMode: false });
    await remote.putBlob(blob, content.size, body).finally(() => content.close());
  }
  for (const part of manifests.toReversed()) {
    const manifest = await store.manifest(part.digest, part.mediaType);
    if (!manifest) throw new Error(`${part.digest} left the store`);
    await remote.putManifest(part.digest === digest ? to.reference : part.digest, manifest);
  }
}
