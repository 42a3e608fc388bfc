import type { Digest } from '../oci/digest.js';
import type { BlobRow, ManifestRow } from './catalog.js';
import { type Evictor, PUSH_UNDER_WAY } from './evictor.js';
import { digestsIn, type ImageStore, unlessInvalid } from './image-store.js';

// The one account of what is live. Eviction spares what is pinned, and pins come from here.

interface Root {
  digest: Digest;
  mediaType?: string;
}

/** Adds the roots and all that they name. A store that can't be read throws: that must never look like garbage. */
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

/** What the tags of builds and of the cache name, with what refers to that. */
export async function markTagged(store: ImageStore): Promise<Set<Digest>> {
  const { tags, manifests } = store.catalog;
  const origins = ['local', 'cache', 'private'] as const;
  const live = await markFrom(store, (await Promise.all(origins.map((origin) => tags[origin].all()))).flat());
  const others = (await Promise.all(origins.map((origin) => manifests[origin].all()))).flat();
  const { referrers } = await bySubject(
    store,
    others.filter(({ digest }) => !live.has(digest)),
  );
  await markReferrers(store, referrers, live, ({ subject }) => live.has(subject));
  return live;
}

export interface PushedAccount {
  /** Content that stays pinned. */
  live: Set<Digest>;
  /** Content of the images that are let go. */
  released: Set<Digest>;
  dead: { manifests: ManifestRow[]; blobs: BlobRow[] };
}

/**
 * What was pushed by hand stays, but for replaced images that nobody has pulled for `keepReplaced`, their referrers,
 * and blobs that no manifest names and no push is using. `removed` is the content of an image that the user removed.
 */
export async function markPushed(
  store: ImageStore,
  evictor: Evictor,
  keepReplaced = Infinity,
  removed = new Set<Digest>(),
): Promise<PushedAccount> {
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
  // One whose subject was never here, or was deleted by hand, is an image like any other.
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
