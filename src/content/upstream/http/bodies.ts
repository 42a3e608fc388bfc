import { setImmediate as nextTurn } from 'node:timers/promises';
import { LATE, within } from '../../../base/async/deadline.js';
import { codeOf, messageOf } from '../../../base/errors.js';
import { limits } from '../../../base/limits.js';
import { algorithmOf, isDigest } from '../../../base/oci/digest.js';
import { RegistryError } from '../../../base/oci/errors.js';
import { type Manifest, opaqueManifest, parseNewManifest } from '../../../base/oci/manifest.js';
import { readAtMost } from '../../../base/oci/range.js';
import type { Timeouts } from '../../../base/timeouts.js';
import { foreign, isPage } from './classify.js';
import { decodeBody } from './content-encoding.js';
import { Uncacheable, UpstreamUnavailable } from './errors.js';
import type { Response } from './transport.js';

/**
 * TLS hands a body over 16 kB at a time, and every later step has a cost for each chunk. This joins all that arrives in
 * one turn of the event loop, which delays nothing.
 */
export async function* inLargeChunks({ body }: Response): AsyncGenerator<Buffer> {
  for await (const chunk of body) {
    yield chunk;
    await nextTurn();
  }
}

/**
 * Reads a small body whole. It throws `Uncacheable` for a registry's body that is over the limit or can't be decoded, and
 * `UpstreamUnavailable` for one that is broken or slow.
 */
export async function readSmall(
  response: Response,
  limit: number,
  what: string,
  { smallBody }: Timeouts,
): Promise<Buffer> {
  try {
    const bytes = await within(smallBody, readAtMost(response.body, limit, what));
    if (bytes === LATE) throw new Error(`not done after ${smallBody / 1000} s`);
    const decoded = decodeBody(bytes, response.headers, limit);
    if (decoded) return decoded;
    throw new Uncacheable(`${response.url.host} sent ${what} in an encoding that the proxy cannot undo`);
  } catch (error) {
    if (error instanceof Uncacheable) throw error;
    const message = `${response.url.host} sent a bad answer for ${what}: ${messageOf(error)}`;
    const isLarge = error instanceof RegistryError;
    const isRegistrys = /^application\/vnd\./.test(response.headers['content-type'] ?? '');
    throw isLarge && isRegistrys
      ? new Uncacheable(message)
      : new UpstreamUnavailable(message, { passing: codeOf(error) !== undefined && !isLarge });
  } finally {
    response.discard();
  }
}

/**
 * Reads a manifest and checks its digest. One in a format that we can't parse is accepted as `opaque` if the digest
 * is right.
 */
export async function readManifest(
  response: Response,
  reference: string,
  timeouts: Timeouts,
): Promise<Manifest> {
  const bytes = await readSmall(response, limits.manifestBytes, `the manifest ${reference}`, timeouts);
  const type = response.headers['content-type'];
  const algorithm = isDigest(reference) ? algorithmOf(reference) : undefined;
  const bad = (cause: string): UpstreamUnavailable =>
    new UpstreamUnavailable(`${response.url.host} sent a bad manifest for ${reference}: ${cause}`);
  let manifest: Manifest;
  try {
    manifest = parseNewManifest(bytes, type, algorithm);
  } catch (error) {
    if (isPage(response)) throw foreign(response).error;
    manifest = opaqueManifest(bytes, type, algorithm);
    const named = isDigest(reference) ? reference : response.headers['docker-content-digest'];
    const looksLikeOne =
      /^application\/vnd\./.test(type ?? '') && /^\s*\{/.test(bytes.toString('latin1', 0, 64));
    if (named ? named !== manifest.digest : !looksLikeOne) throw bad(messageOf(error));
  }
  if (isDigest(reference) && manifest.digest !== reference) throw bad('its bytes have another digest');
  return manifest;
}
