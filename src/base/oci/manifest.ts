import * as z from 'zod';
import { orUndefined } from '../errors.js';
import { type Algorithm, type Digest, digestOf, isDigest } from './digest.js';
import { RegistryError } from './errors.js';

export const OCI_MANIFEST = 'application/vnd.oci.image.manifest.v1+json';
export const OCI_INDEX = 'application/vnd.oci.image.index.v1+json';
export const OCI_CONFIG = 'application/vnd.oci.image.config.v1+json';
export const OCI_LAYER = 'application/vnd.oci.image.layer.v1.tar';
const MANIFEST_TYPES = [
  'application/vnd.docker.distribution.manifest.v2+json',
  'application/vnd.docker.distribution.manifest.list.v2+json',
  OCI_MANIFEST,
  OCI_INDEX,
];
export const isManifestType = (type?: string): type is string => MANIFEST_TYPES.includes(type ?? '');
export const ACCEPT_MANIFESTS = [...MANIFEST_TYPES, '*/*'].join(', ');

/**
 * The most layers and child manifests in one manifest. Docker runs 128 layers at most, and the largest indexes list
 * some dozens.
 */
export const MAX_DESCRIPTORS = 10_000;
const NODES_PER_DESCRIPTOR = 12;

const mediaType = z.string().regex(/^[\w!#$&^.+-]{1,127}\/[\w!#$&^.+-]{1,127}$/);
const descriptor = z.object({
  mediaType: z.string().optional(),
  digest: z.custom<Digest>(isDigest, 'not a sha256 or sha512 digest'),
  size: z.number().int().nonnegative(),
  urls: z.array(z.string()).nullish(),
  platform: z
    .object({
      os: z.string().optional(),
      architecture: z.string().optional().catch(undefined),
      variant: z.string().optional().catch(undefined),
    })
    .nullish(),
});
const schema = z.object({
  schemaVersion: z.literal(2),
  mediaType: mediaType.or(z.literal('')).optional(),
  artifactType: z.string().optional(),
  config: descriptor.optional(),
  layers: z.array(descriptor).nullish(),
  manifests: z.array(descriptor).nullish(),
  subject: descriptor.nullish(),
  annotations: z.record(z.string(), z.string()).nullish(),
});

export type Descriptor = z.infer<typeof descriptor>;

export interface Manifest {
  /** Exactly as received. */
  bytes: Buffer;
  digest: Digest;
  mediaType: string;
  config?: Descriptor;
  /** The config and the layers. Foreign layers, which are fetched from URLs of their own, are left out. */
  blobs: Descriptor[];
  foreignLayers: Descriptor[];
  /** The entries of an index. They are usually manifests, but BuildKit's cache export lists blobs there. */
  children: Descriptor[];
  /** Set for a format that we can't read, such as schema 1. It is passed to the client and not cached. */
  opaque?: boolean;
  subject?: Digest;
  artifactType?: string;
  annotations?: Record<string, string>;
}

function invalid(cause: string): RegistryError {
  return new RegistryError(400, 'MANIFEST_INVALID', `manifest invalid: ${cause}`);
}

export const parseJson = (text: Buffer | string): unknown =>
  orUndefined<unknown>(() => JSON.parse(text.toString()));

export function parseManifest(bytes: Buffer, contentType?: string, algorithm?: Algorithm): Manifest {
  const json = parseJson(bytes);
  if (json === undefined) throw invalid('not JSON');
  // Checked before the schema, which would build an error object for each of a million bad entries.
  const { layers: listed, manifests } = (json ?? {}) as Record<string, unknown>;
  const hollow = [listed, manifests]
    .flat()
    .findIndex((item) => item && !isDigest((item as Descriptor).digest));
  if (hollow >= 0) throw invalid(`descriptor ${hollow} has no sha256 or sha512 digest`);
  const { data, error } = schema.safeParse(json);
  if (!data) throw invalid(`${error.issues[0]?.path.join('.')}: ${error.issues[0]?.message}`);
  if (!data.config && data.manifests === undefined) throw invalid('it has neither config nor manifests');
  const declared = MANIFEST_TYPES.find((type) => type === contentType?.split(';')[0]?.trim());
  const layers = (data.layers ?? []).filter((layer) => !layer.urls?.length);
  return {
    bytes,
    digest: digestOf(bytes, algorithm),
    mediaType: data.mediaType || declared || (data.config ? OCI_MANIFEST : OCI_INDEX),
    config: data.config,
    blobs: data.config ? [data.config, ...layers] : layers,
    foreignLayers: (data.layers ?? []).filter((layer) => layer.urls?.length),
    children: data.manifests ?? [],
    subject: data.subject?.digest,
    artifactType: data.artifactType || data.config?.mediaType,
    annotations: data.annotations ?? undefined,
  };
}

/** Counts the arrays, objects and items in JSON without building them. */
function countNodes(bytes: Buffer): number {
  const [QUOTE, BACKSLASH, OPENERS] = [0x22, 0x5c, [0x7b, 0x5b, 0x2c]];
  let [count, inString] = [0, false];
  for (let index = 0; index < bytes.length; index++) {
    const byte = bytes[index]!;
    if (byte === QUOTE) inString = !inString;
    else if (inString) index += Number(byte === BACKSLASH);
    else if (OPENERS.includes(byte)) count++;
  }
  return count;
}

/**
 * Parses a manifest from a client or an upstream. It checks the size limits first, so that a hostile one costs
 * little.
 */
export function parseNewManifest(bytes: Buffer, contentType?: string, algorithm?: Algorithm): Manifest {
  const tooMany = (): RegistryError => invalid(`it is over the limit of ${MAX_DESCRIPTORS} descriptors`);
  if (countNodes(bytes) > MAX_DESCRIPTORS * NODES_PER_DESCRIPTOR) throw tooMany();
  const { layers, manifests } = (parseJson(bytes) ?? {}) as Record<string, { length?: number } | undefined>;
  if ((layers?.length ?? 0) + (manifests?.length ?? 0) > MAX_DESCRIPTORS) throw tooMany();
  return parseManifest(bytes, contentType, algorithm);
}

/**
 * The part of a signed schema 1 manifest that its digest covers. The signature's header says how to cut the
 * signatures off.
 */
function signedPayloadOf(bytes: Buffer): Buffer | undefined {
  const header = /"protected"\s*:\s*"([\w-]+)"/.exec(bytes.toString('latin1'))?.[1];
  const format = z.object({ formatLength: z.number().int().nonnegative(), formatTail: z.string() });
  const { data } = format.safeParse(parseJson(Buffer.from(header ?? '', 'base64url')));
  return (
    data && Buffer.concat([bytes.subarray(0, data.formatLength), Buffer.from(data.formatTail, 'base64url')])
  );
}

export function opaqueManifest(
  bytes: Buffer,
  contentType = 'application/json',
  algorithm?: Algorithm,
): Manifest {
  const isSigned = /prettyjws|^application\/json/.test(contentType);
  const digest = digestOf((isSigned && signedPayloadOf(bytes)) || bytes, algorithm);
  return { bytes, digest, mediaType: contentType, blobs: [], foreignLayers: [], children: [], opaque: true };
}

/** Makes a manifest for an image that came without one, as from the classic store's `docker save`. */
export function composeManifest(config: Descriptor, layers: Descriptor[], annotations?: object): Manifest {
  const json = { schemaVersion: 2, mediaType: OCI_MANIFEST, config, layers, annotations };
  return parseManifest(Buffer.from(JSON.stringify(json)));
}

const imageConfig = z.object({
  rootfs: z.object({ diff_ids: z.array(z.custom<Digest>(isDigest)).nullish() }),
});

/** The digests of an image's uncompressed layers, or nothing if these bytes are no image config. */
export function diffIdsOf(config: Buffer): Digest[] | undefined {
  const { data } = imageConfig.safeParse(parseJson(config));
  return data && (data.rootfs.diff_ids ?? []);
}
