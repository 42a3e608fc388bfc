import type { Login } from '../oci/auth.js';
import { digestOf } from '../oci/digest.js';
import { composeManifest, type Descriptor, OCI_CONFIG } from '../oci/manifest.js';
import type { Engine } from './engine.js';
import type { Offer } from './expected-pushes.js';
import { followProgress, type Transfer } from './push.js';

// The classic store skips a layer in a push only if it has once pushed or pulled a blob for it. Pulling its own
// layers back, uncompressed, tells it of the blobs that an export left with us, in a fifth of the time that
// compressing them takes.

/** An image that has only these layers. The daemon would not pull one whose config it has. */
export function offerOf({ platform }: Engine, layers: Descriptor[], diffIds: string[]): Offer {
  const [os, architecture] = platform.split('/');
  const comment = 'A temporary image of autoregistry';
  const rootfs = { type: 'layers', diff_ids: diffIds };
  const config = Buffer.from(JSON.stringify({ architecture, os, comment, rootfs }));
  const descriptor = { mediaType: OCI_CONFIG, digest: digestOf(config), size: config.length };
  return { config, manifest: composeManifest(descriptor, layers) };
}

/** `docker pull`. */
export async function pull(engine: Engine, name: string, login: Login, transfer: Transfer): Promise<void> {
  const stream = await engine.stream({
    method: 'POST',
    path: '/images/create',
    query: { fromImage: name },
    authconfig: login,
    signal: transfer.signal,
  });
  await followProgress(stream, transfer);
}
