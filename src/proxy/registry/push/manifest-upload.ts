import { type Reply, reply } from '../../../base/http/reply.js';
import { limits } from '../../../base/limits.js';
import { algorithmOf, type Digest, isDigest } from '../../../base/oci/digest.js';
import { RegistryError } from '../../../base/oci/errors.js';
import { type Manifest, parseNewManifest } from '../../../base/oci/manifest.js';
import { readAtMost } from '../../../base/oci/range.js';
import { bodyOf, locationOf, type RegistryRequest } from '../request.js';

export async function receiveManifest(request: RegistryRequest, reference: string): Promise<Manifest> {
  const bytes = await readAtMost(bodyOf(request), limits.manifestBytes, 'the manifest');
  const algorithm = isDigest(reference) ? algorithmOf(reference) : undefined;
  const manifest = parseNewManifest(bytes, request.headers['content-type'], algorithm);
  if (isDigest(reference) && manifest.digest !== reference) {
    throw new RegistryError(
      400,
      'DIGEST_INVALID',
      `the manifest has digest ${manifest.digest}, not ${reference}`,
    );
  }
  return manifest;
}

export function notPushed(digest: Digest): RegistryError {
  return new RegistryError(
    400,
    'MANIFEST_BLOB_UNKNOWN',
    `the manifest names ${digest}, which has not been pushed`,
  );
}

export function manifestCreatedReply(
  request: RegistryRequest,
  path: string,
  { digest, subject }: Manifest,
  tags: string[] = [],
): Reply {
  return reply(201, {
    location: locationOf(request, `/v2/${path}/manifests/${digest}`),
    'docker-content-digest': digest,
    ...(subject && { 'oci-subject': subject }),
    ...(tags.length > 0 && { 'oci-tag': tags }),
  });
}
