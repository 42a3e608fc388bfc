import type { Digest } from '../../../base/oci/digest.js';
import { digestsIn, type ImageStore, unlessInvalid } from '../image-store.js';
import type { BlobRow, ManifestRow } from '../rows.js';
import { type Evictor, PUSH_UNDER_WAY } from './evictor.js';

// The mark phase of garbage collection: finds the content that tags and pushed images still lead to.

interface Root {
  digest: Digest;
  mediaType?: string;
}

/**
 * Adds the roots, and all that they name, to `live`. It throws if the store can't be read, or unread content would
 * pass for garbage.
 */
export async function markFrom(
  store: ImageStore,
  roots: Root[],
  live = new Set<Digest>(),
): Promise<Set<Digest>> {
  for (const { digest, mediaType } of new Map(roots.map((root) => [root.digest, root])).values()) {
    const root = await store.storedManifest(digest, mediaType).catch(unlessInvalid);
    live.add(digest);
    for (const part of root ? digestsIn(await store.tree(root, { bounded: false })) : []) live.add(part);
  }
  return live;
}

/** Splits manifests into those that refer to a subject, such as signatures, and the rest. */
async function bySubject(
  store: ImageStore,
  rows: ManifestRow[],
): Promise<{ plain: ManifestRow[]; referrers: (ManifestRow & { subject: Digest })[] }> {
  const sorted: Awaited<ReturnType<typeof bySubject>> = { plain: [], referrers: [] };
  for (const row of rows) {
    const subject = (await store.storedManifest(row.digest, row.mediaType).catch(unlessInvalid))?.subject;
    if (subject) sorted.referrers.push({ ...row, subject });
    else sorted.plain.push(row);
  }
  return sorted;
}

/** Marks each referrer that `stays`, until there are no more: a signature may itself be signed. */
async function markReferrers<Row extends Root>(
  store: ImageStore,
  rows: Row[],
  live: Set<Digest>,
  stays: (row: Row) => boolean,
): Promise<void> {
  for (const waiting = new Set(rows); ;) {
    const next = [...waiting].filter(stays);
    if (next.length === 0) return;
    for (const row of next) waiting.delete(row);
    await markFrom(store, next, live);
  }
}

/** The content that the tags of builds and cached images lead to, with its referrers, such as signatures. */
export async function markTagged(store: ImageStore): Promise<Set<Digest>> {
  const { tags, manifests } = store.catalog;
  const partitions = ['local', 'cache', 'private'] as const;
  const live = await markFrom(
    store,
    (await Promise.all(partitions.map((partition) => tags[partition].all()))).flat(),
  );
  for await (const { build } of store.catalog.replacedBuilds.list())
    for (const { digest } of build.content) live.add(digest);
  const others = (await Promise.all(partitions.map((partition) => manifests[partition].all()))).flat();
  const { referrers } = await bySubject(
    store,
    others.filter(({ digest }) => !live.has(digest)),
  );
  await markReferrers(store, referrers, live, ({ subject }) => live.has(subject));
  return live;
}

export interface PushedContent {
  /** Content that stays pinned. */
  live: Set<Digest>;
  /** Content of the pushed images that are no longer kept. */
  released: Set<Digest>;
  dead: { manifests: ManifestRow[]; blobs: BlobRow[] };
}

/**
 * Sorts what was pushed by hand into what stays and what may go. These may go: an image whose tag was pushed over
 * and that nobody has pulled for `keepReplaced`; its referrers; and blobs that no manifest names and no push is
 * using. `removed` is the content of an image that the user has just removed with `rm`.
 */
export async function markPushed(
  store: ImageStore,
  evictor: Evictor,
  keepReplaced = Infinity,
  removed = new Set<Digest>(),
): Promise<PushedContent> {
  const { tags, manifests, blobs } = store.catalog;
  const isIdleFor = ({ digest }: Root, time: number): boolean => evictor.usedAt(digest) < Date.now() - time;
  const isExpired = (row: ManifestRow): boolean => Boolean(row.replaced) && isIdleFor(row, keepReplaced);
  const rows = await manifests.pushed.all();
  const { plain, referrers } = await bySubject(store, rows);
  const live = await markFrom(store, [
    ...(await tags.pushed.all()),
    ...plain.filter((row) => !isExpired(row)),
  ]);
  const isPushed = new Set(rows.map(({ digest }) => digest));
  // A referrer goes with its subject. But if the subject was never pushed here, or was deleted through the API, it
  // stays like any image.
  await markReferrers(
    store,
    referrers,
    live,
    (row) =>
      live.has(row.subject) || !(isPushed.has(row.subject) || removed.has(row.subject) || isExpired(row)),
  );

  const deadManifests = rows.filter(({ digest }) => !live.has(digest));
  const released = await markFrom(store, deadManifests, new Set(removed));
  const deadBlobs: BlobRow[] = [];
  for await (const row of blobs.pushed.list()) {
    if (live.has(row.digest)) continue;
    if (!evictor.isHeldForPush(row.digest) && (released.has(row.digest) || isIdleFor(row, PUSH_UNDER_WAY)))
      deadBlobs.push(row);
    else live.add(row.digest);
  }
  return { live, released, dead: { manifests: deadManifests, blobs: deadBlobs } };
}
