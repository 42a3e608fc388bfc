// Finds the git commit that an image says it was built from.
import * as z from 'zod';
import type { Digest } from '../../base/oci/digest.js';
import { parseJson } from '../../base/oci/manifest.js';
import { type ImageStore, unlessInvalid } from '../../content/store/image-store.js';
import type { LocalImage } from '../daemon/images/inspect.js';

const LABELS = ['org.opencontainers.image.revision', 'org.label-schema.vcs-ref', 'vcs-ref'];
const LONGEST_COMMIT = 80;
/** Provenance takes a few kilobytes. The bill of materials beside it may take megabytes, and is not read. */
const LARGEST_STATEMENT = 256 * 1024;

const text = z.string().optional().catch(undefined);
const buildkit = z.object({ vcs: z.object({ revision: text }).optional() }).optional();
const gitContext = z.object({
  configSource: z.object({ digest: z.object({ sha1: text }).optional() }).optional(),
});
/** SLSA's version 0.2, and then version 1. */
const statement = z.object({
  predicate: z.object({
    metadata: z.object({ 'https://mobyproject.org/buildkit@v1#metadata': buildkit }).optional(),
    invocation: gitContext.optional(),
    runDetails: z.object({ metadata: z.object({ buildkit_metadata: buildkit }).optional() }).optional(),
    buildDefinition: z.object({ externalParameters: gitContext.optional() }).optional(),
  }),
});

const firstOf = (candidates: (string | undefined)[]): string | undefined =>
  candidates.map((candidate) => candidate?.trim().slice(0, LONGEST_COMMIT)).find(Boolean);

export const commitInLabels = (labels: LocalImage['labels']): string | undefined =>
  firstOf(LABELS.map((label) => labels[label]));

export function commitInStatement(bytes: Buffer): string | undefined {
  const { metadata, invocation, runDetails, buildDefinition } =
    statement.safeParse(parseJson(bytes)).data?.predicate ?? {};
  return firstOf([
    metadata?.['https://mobyproject.org/buildkit@v1#metadata']?.vcs?.revision,
    runDetails?.metadata?.buildkit_metadata?.vcs?.revision,
    (invocation ?? buildDefinition?.externalParameters)?.configSource?.digest?.sha1,
  ]);
}

/** The daemon does not show an image's provenance, so it is read from the store, where the id names its index. */
export async function commitInProvenance(store: ImageStore, id: Digest): Promise<string | undefined> {
  const index = await store.manifest(id).catch(unlessInvalid);
  const attestation = index?.children.find(({ platform }) => platform?.os === 'unknown');
  const statements =
    (attestation && (await store.manifest(attestation.digest).catch(unlessInvalid)))?.blobs.slice(1) ?? [];
  for (const { digest } of statements.filter(({ size }) => size <= LARGEST_STATEMENT)) {
    const bytes = await store.bytes(digest, LARGEST_STATEMENT).catch(unlessInvalid);
    const commit = bytes && commitInStatement(bytes);
    if (commit) return commit;
  }
  return undefined;
}
