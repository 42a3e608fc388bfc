import { ReadWriteLock } from '../async/read-write-lock.js';
import { type Digest, isDigest } from '../oci/digest.js';
import { formatImageName, type ImageName } from '../oci/reference.js';
import { ORIGINS } from './catalog.js';
import type { ImageStore } from './image-store.js';
import { markFrom, markPushed, markTagged, type PushedAccount } from './liveness.js';
import type { RecordSweeper } from './record-sweeper.js';
import type { StoredBlob } from './store.js';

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

/** A pull that is under way has content that no tag names yet. */
const PULL_UNDER_WAY = 60_000;

/** Removes what is not live. It is safe beside any write. */
export class Collector {
  private readonly running = new ReadWriteLock();

  constructor(
    private readonly store: ImageStore,
    private readonly keepReplaced: () => number | undefined,
    /** Absent where a registry keeps the content. */
    private readonly sweeper?: RecordSweeper,
  ) {}

  /** Removes what no tag needs: superseded builds, old versions, deleted images. */
  prune({ dryRun, all }: PruneRequest): Promise<PruneReport> {
    return this.collect(
      dryRun,
      !all,
      ({ digest, usedAt }, { released }) =>
        all || released.has(digest) || usedAt < Date.now() - PULL_UNDER_WAY,
    );
  }

  /** Removes the pushed images whose time has come, and nothing else. */
  collectReleased(removed?: Set<Digest>): Promise<PruneReport> {
    return this.collect(false, true, ({ digest }, { released }) => released.has(digest), removed);
  }

  /** Drops one tag or digest, however it came, and the content that nothing else needs. Nothing, if there is none. */
  async remove({ repository, reference }: ImageName): Promise<PruneReport | undefined> {
    const { store } = this;
    const { tags, manifests } = store.catalog;
    const removed = await store.pushes.exclusive(async () => {
      const content = new Set<Digest>();
      for (const origin of ORIGINS) {
        const rows = await tags[origin].all(repository.name);
        const named = rows.filter(({ tag, digest }) => reference === tag || reference === digest);
        const isLinked = isDigest(reference) && (await manifests[origin].get(repository.name, reference));
        const parts = await markFrom(store, isLinked ? [isLinked] : named);
        const kept = await markFrom(
          store,
          rows.filter((row) => !named.includes(row)),
        );
        for (const row of named) await tags[origin].deleteRow(row);
        for (const digest of parts)
          if (content.add(digest) && !kept.has(digest))
            await manifests[origin].delete(repository.name, digest);
      }
      return content;
    });
    if (removed.size === 0) return undefined;
    store.evictor?.endLease(formatImageName({ repository, reference }));
    return store.evictor ? this.collectReleased(removed) : { dryRun: false, blobs: 0, bytes: 0 };
  }

  private collect(
    dryRun: boolean,
    spareTagged: boolean,
    mayGo: (blob: StoredBlob, pushed: PushedAccount) => boolean,
    removed?: Set<Digest>,
  ): Promise<PruneReport> {
    const { store } = this;
    const { catalog, evictor } = store;
    if (!evictor)
      throw new Error("store.registry keeps the content: trim it with that registry's retention rules");
    return this.running.exclusive(async () => {
      await evictor.load();
      // Taken first: a blob that is used after this is not the same entry, and eviction passes it over.
      const stored = [...evictor.unleased()];
      const pushed = await store.pushes.exclusive(async () => {
        const account = await markPushed(store, evictor, this.keepReplaced(), removed);
        if (dryRun) return account;
        // Manifests first, so that a crash leaves no image without its blobs.
        for (const row of account.dead.manifests) await catalog.manifests.pushed.drop(row);
        for (const row of account.dead.blobs) await catalog.blobs.pushed.drop(row);
        evictor.setPins(account.live);
        return account;
      });
      const candidates = stored.filter((blob) => !pushed.live.has(blob.digest) && mayGo(blob, pushed));
      const tagged = spareTagged && candidates.length > 0 ? await markTagged(store) : new Set();
      const victims = candidates.filter(({ digest }) => !tagged.has(digest));
      const gone = dryRun ? victims : await evictor.evict(victims);
      if (!dryRun && gone.length > 0) await this.sweeper?.sweep();
      return { dryRun, blobs: gone.length, bytes: gone.reduce((sum, blob) => sum + blob.size, 0) };
    });
  }
}
