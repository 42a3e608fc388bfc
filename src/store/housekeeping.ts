import { messageOf } from '../async/failure.js';
import type { Digest } from '../oci/digest.js';
import type { Log } from '../status/log.js';
import { type Origin, ORIGINS } from './catalog.js';
import type { ImageStore } from './image-store.js';
import type { Table } from './table.js';

export interface StoredImage {
  image: string;
  origin: Origin;
  digest: Digest;
  /** Of the parts that are stored. Layers that images share count for each. */
  size: number;
  updated: string;
}

export interface PruneRequest {
  dryRun: boolean;
  /** Everything that has another copy, in place of only what no tag needs. */
  all: boolean;
}

export interface PruneReport {
  dryRun: boolean;
  blobs: number;
  bytes: number;
}

/** A pull or a push that is under way has content that no tag names yet. */
const UNDER_WAY = 60_000;
const PUSH_UNDER_WAY = 24 * 60 * 60 * 1000;

export async function listImages(
  store: ImageStore,
  origins: readonly Origin[] = ORIGINS,
): Promise<StoredImage[]> {
  const images: StoredImage[] = [];
  for (const origin of origins) {
    for await (const { repository, tag, digest, time } of store.catalog.tags[origin].list()) {
      const manifest = await store.storedManifest(digest);
      if (!manifest) continue;
      const { size } = await store.tree(manifest);
      images.push({
        image: `${repository}:${tag}`,
        origin,
        digest,
        size,
        updated: new Date(time).toISOString(),
      });
    }
  }
  return images.sort((a, b) => a.image.localeCompare(b.image));
}

async function contentUnder(store: ImageStore, roots: { digest: Digest }[]): Promise<Set<Digest>> {
  const content = new Set<Digest>();
  for (const { digest } of roots) {
    const root = content.has(digest) ? undefined : await store.storedManifest(digest);
    const tree = root && (await store.tree(root));
    for (const manifest of tree?.manifests ?? []) content.add(manifest.digest);
    for (const blob of tree?.blobs ?? []) content.add(blob);
  }
  return content;
}

/** Drops the records of content that has left the store. A local tag stays: it says the tag had a build. */
async function sweepRecords(store: ImageStore): Promise<void> {
  const { catalog } = store;
  const sweep = async <Row extends object>(
    table: Table<Row>,
    digestOf: (row: Row) => string | undefined,
  ): Promise<void> => {
    for await (const row of table.list()) {
      if (!(await store.has(digestOf(row) as Digest))) await table.deleteRow(row);
    }
  };
  for (const origin of ['local', 'cache', 'private'] as const) {
    await sweep(catalog.manifests[origin], (row) => row.digest);
    await sweep(catalog.blobs[origin], (row) => row.digest);
    if (origin !== 'local') await sweep(catalog.tags[origin], (row) => row.digest);
  }
  await sweep(catalog.deliveries, (row) => row.digest);
  await sweep(catalog.sharedBlobs, (row) => row.name);
  await sweep(catalog.compressedLayers, (row) => row.digest);
}

/** Removes what no tag needs: superseded builds, old versions, deleted images. Safe while serving. */
export async function prune(store: ImageStore, { dryRun, all }: PruneRequest): Promise<PruneReport> {
  const { catalog, evictor } = store;
  if (!evictor)
    throw new Error("store.registry keeps the content: trim it with that registry's retention rules");
  await evictor.load();
  const started = Date.now();
  const pushed = await contentUnder(store, await catalog.manifests.pushed.all());
  const tags = all ? [] : await Promise.all(ORIGINS.map((origin) => catalog.tags[origin].all()));
  const tagged = await contentUnder(store, tags.flat());

  // A pushed blob that no manifest names is left from a deleted image, or from a push that was given up.
  const abandoned = (await catalog.blobs.pushed.all()).filter(
    ({ digest }) => !pushed.has(digest) && evictor.usedAt(digest) < started - PUSH_UNDER_WAY,
  );
  const stillPinned = new Set<Digest>();
  for await (const digest of catalog.pins()) stillPinned.add(digest);
  for (const { digest } of abandoned) stillPinned.delete(digest);

  const victims = [...evictor.unleased()]
    .filter(({ usedAt }) => all || usedAt < started - UNDER_WAY)
    .filter(({ digest }) => !tagged.has(digest) && !pushed.has(digest) && !stillPinned.has(digest));
  let removed = victims;
  if (!dryRun) {
    for (const row of abandoned) await catalog.blobs.pushed.deleteRow(row);
    // Whatever a push pinned since we looked was also used since.
    const untouched = victims.filter(({ digest }) => evictor.usedAt(digest) < started);
    for (const { digest } of untouched) evictor.unpin(digest);
    removed = await evictor.evict(untouched);
    await sweepRecords(store);
  }
  return { dryRun, blobs: removed.length, bytes: removed.reduce((sum, blob) => sum + blob.size, 0) };
}

/** The upkeep of a store that is being served. */
export class Housekeeper {
  private readonly timer = setInterval(() => void this.sweep(), 60 * 60 * 1000).unref();
  private sweptAt = 0;
  private builds?: { list: Promise<StoredImage[]>; until: number };

  constructor(
    private readonly store: ImageStore,
    private readonly log: Log,
  ) {}

  /** Newest first. The page asks often, so one reading serves for a moment. */
  localBuilds(): Promise<StoredImage[]> {
    if (!this.builds || this.builds.until < Date.now()) {
      const started = Date.now();
      const list = listImages(this.store, ['local']).then((images) =>
        images.sort((a, b) => b.updated.localeCompare(a.updated)),
      );
      const builds = (this.builds = { list, until: Infinity });
      // The longer it took, the longer it serves.
      void Promise.allSettled([list]).then(() => (builds.until = Date.now() + 20 * (Date.now() - started)));
    }
    return this.builds.list;
  }

  private async sweep(): Promise<void> {
    const evictions = this.store.evictor?.evictions ?? 0;
    if (evictions === this.sweptAt) return;
    this.sweptAt = evictions;
    await sweepRecords(this.store).catch((error: unknown) =>
      this.log.warn(`cannot sweep the store: ${messageOf(error)}`),
    );
  }

  close(): void {
    clearInterval(this.timer);
  }
}
