import { limits } from '../../base/limits.js';
import type { Digest } from '../../base/oci/digest.js';
import { type Manifest, MAX_DESCRIPTORS, parseNewManifest } from '../../base/oci/manifest.js';
import { formatBytes } from '../../base/status/format.js';
import type { BuildContents } from '../../content/store/rows.js';
import type { Offer } from '../link/protocol.js';

/** Reads what a laptop offers. Every digest and size comes from the manifests' own bytes, and none from its word. */
export function readOffer(
  id: string,
  { built, platforms, manifests: sent }: Offer,
): { build: BuildContents; manifests: Manifest[] } {
  const parsed = sent.map(({ mediaType, bytes }) =>
    parseNewManifest(Buffer.from(bytes, 'base64'), mediaType),
  );
  if (parsed.some(({ bytes }) => bytes.length > limits.manifestBytes))
    throw new Error(`a manifest is over the limit of ${formatBytes(limits.manifestBytes)}`);

  // An index may list platforms that the laptop lacks. A manifest that nothing lists is left out.
  const manifests = new Set(parsed.slice(0, 1));
  for (const { children } of manifests)
    for (const child of parsed)
      if (children.some(({ digest }) => digest === child.digest)) manifests.add(child);
  if (![...manifests].some(({ config }) => config)) throw new Error('it has no image manifest');

  const content = new Map<Digest, BuildContents['content'][number]>();
  for (const { digest, size } of [...manifests].flatMap(({ blobs }) => blobs)) {
    if ((content.get(digest)?.size ?? size) !== size) throw new Error(`it gives two sizes for ${digest}`);
    content.set(digest, { digest, size });
  }
  if (content.size > MAX_DESCRIPTORS) throw new Error(`it has over ${MAX_DESCRIPTORS} layers`);
  for (const { digest, bytes, mediaType } of manifests)
    content.set(digest, { digest, size: bytes.length, mediaType });
  return {
    build: { id, digest: parsed[0]!.digest, built, platforms, content: [...content.values()] },
    manifests: [...manifests],
  };
}
