import { limits } from '../config/limits.js';
import { algorithmOf, type Digest, isDigest } from '../oci/digest.js';
import { RegistryError } from '../oci/errors.js';
import { type Manifest, parseManifest } from '../oci/manifest.js';
import { readAtMost } from '../oci/range.js';
import { bodyOf, type Exchange, locationOf } from './exchange.js';
import { send } from './respond.js';

export async function receiveManifest(exchange: Exchange, reference: string): Promise<Manifest> {
  const bytes = await readAtMost(bodyOf(exchange), limits.manifestBytes, 'the manifest');
  const algorithm = isDigest(reference) ? algorithmOf(reference) : undefined;
  const manifest = parseManifest(bytes, exchange.request.headers['content-type'], algorithm);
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

export function confirmManifest(
  exchange: Exchange,
  path: string,
  { digest, subject }: Manifest,
  tags: string[] = [],
): void {
  send(exchange.response, 201, {
    location: locationOf(exchange, `/v2/${path}/manifests/${digest}`),
    'docker-content-digest': digest,
    ...(subject && { 'oci-subject': subject }),
    ...(tags.length > 0 && { 'oci-tag': tags }),
  });
}
