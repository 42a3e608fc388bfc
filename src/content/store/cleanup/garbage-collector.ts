import pLimit from 'p-limit';
import { type Digest, isDigest } from '../../../base/oci/digest.js';
import { formatImageName, type ImageName } from '../../../base/oci/reference.js';
import { type Log, logStoreFailure } from '../../../base/status/log.js';
import type { Notices } from '../../../base/status/notices.js';
import type { Timeouts } from '../../../base/timeouts.js';
import type { StoredBlob } from '../backend.js';
import type { StoredBuilds } from '../history/stored-builds.js';
import type { ImageStore } from '../image-store.js';
import { PARTITIONS } from '../rows.js';
import { overBudgetNotice } from './over-budget.js';
import { markFrom, markPushed, markTagged, type PushedContent } from './reachability.js';
import type { StaleRecords } from './stale-records.js';

export interface PruneRequest {
  dryRun: boolean;
  /** Also remove tagged builds and cached images. Only images pushed by hand stay. */
  all: boolean;
}

export interface PruneReport {
  dryRun: boolean;
  blobs: number;
  bytes: number;
}

interface RemovedImage {
  name: string;
  content: Set<Digest>;
}

const HOUR = 60 * 60 * 1000;
/** The part of the store's blobs that may go before their records are swept. */
const SWEEP_AFTER = 0.1;

/**
 * Removes blobs that nothing refers to any more, and then their records. It serves `prune`, `rm` and
 * `store.keepReplaced`, and is safe beside any write. The `Evictor` is the other way that content goes: it looks
 * only at size and age.
 */
export class GarbageCollector {
  private readonly oneAtATime = pLimit(1);

  constructor(
    private readonly store: ImageStore,
    private readonly builds: StoredBuilds,
    private readonly keepReplaced: () => number | undefined,
    private readonly timeouts: Timeouts,
    /** Undefined with `store.registry`, where that registry's own rules remove content. */
    private readonly staleRecords?: StaleRecords,
  ) {}

  /** Removes what no tag needs: builds before its last five, old versions, deleted images. */
  prune({ dryRun, all }: PruneRequest): Promise<PruneReport> {
    return this.collect(
      dryRun,
      !all,
      ({ digest, usedAt }, { released }) =>
        all || released.has(digest) || usedAt < Date.now() - this.timeouts.pullUnderWay,
    );
  }

  /**
   * Removes the pushed images that `store.keepReplaced` has let go, and the content of a `removed` image. It leaves
   * all else.
   */
  collectReleased(removed?: RemovedImage): Promise<PruneReport> {
    return this.collect(false, true, ({ digest }, { released }) => released.has(digest), removed);
  }

  /**
   * `autoregistry rm`: drops a tag with its earlier builds, or a digest, and the content that nothing else needs.
   * `content` is that of the laptops' builds which have gone with it. Undefined if there is none.
   */
  async remove(
    { repository, reference }: ImageName,
    content: Digest[] = [],
  ): Promise<PruneReport | undefined> {
    const { store } = this;
    const { tags, tagRecords, manifests, blobs } = store.catalog;
    const name = formatImageName({ repository, reference });
    const removed = new Set([...content, ...(await this.builds.content([name]))]);
    await store.pushes.exclusive(async () => {
      for (const partition of PARTITIONS) {
        const rows = await tags[partition].all(repository.name);
        const named = rows.filter(({ tag, digest }) => reference === tag || reference === digest);
        const isLinked = isDigest(reference) && (await manifests[partition].get(repository.name, reference));
        const parts = await markFrom(store, isLinked ? [isLinked] : named);
        if (parts.size === 0) continue;
        const kept = await markFrom(
          store,
          rows.filter((row) => !named.includes(row)),
        );
        await tagRecords.deleted(partition, repository.name, reference);
        for (const digest of parts)
          if (removed.add(digest) && !kept.has(digest))
            await manifests[partition].delete(repository.name, digest);
        // A layer may stay stored for another repository, but only a manifest of this one lets it be read here.
        const stillNamed = await markFrom(store, await manifests[partition].all(repository.name));
        for (const digest of parts)
          if (!stillNamed.has(digest) && !(partition === 'pushed' && store.evictor?.isHeldForPush(digest)))
            await blobs[partition].delete(repository.name, digest);
      }
    });
    if (removed.size === 0) return undefined;
    store.evictor?.endLease(name);
    return store.evictor
      ? this.collectReleased({ name, content: removed })
      : { dryRun: false, blobs: 0, bytes: 0 };
  }

  /**
   * Collects in the background while the proxy serves, and reports a store that pushed images keep over its size.
   * After each round it rests twenty times as long as the round took. Gives the function that stops it.
   */
  start(notices: Notices, log: Log): () => void {
    const [{ evictor }, { staleRecords }] = [this.store, this];
    if (!evictor || !staleRecords) return () => undefined;
    let [seenEvictions, collectedAt, restUntil] = [0, 0, 0];
    const round = async (): Promise<void> => {
      await evictor.load();
      const isDue = Date.now() > collectedAt + Math.min(HOUR, (this.keepReplaced() ?? Infinity) / 4);
      if (isDue) {
        collectedAt = Date.now();
        await this.collectReleased();
      }
      // This reads every record, so it waits until that is little work for each blob that has gone.
      const evicted = evictor.evictions - seenEvictions;
      if (evicted > (isDue ? 0 : evictor.count * SWEEP_AFTER) || staleRecords.isOverShare) {
        seenEvictions = evictor.evictions;
        await staleRecords.remove();
      }
      const notice = await overBudgetNotice(this.store);
      if (notice) notices.raise('over-budget', notice);
      else notices.clear('over-budget');
    };
    const timer = setInterval(() => {
      const started = Date.now();
      if (started < restUntil) return;
      restUntil = Infinity;
      void round()
        .catch(logStoreFailure(log, 'cannot sweep the store'))
        .finally(
          () => (restUntil = Date.now() + (staleRecords.isOverShare ? 1 : 20) * (Date.now() - started)),
        );
    }, this.timeouts.storeUpkeep).unref();
    return () => clearInterval(timer);
  }

  private collect(
    dryRun: boolean,
    spareTagged: boolean,
    mayGo: (blob: StoredBlob, pushed: PushedContent) => boolean,
    removed?: RemovedImage,
  ): Promise<PruneReport> {
    const { store } = this;
    const { catalog, evictor } = store;
    if (!evictor)
      throw new Error("store.registry keeps the content: trim it with that registry's retention rules");
    return this.oneAtATime(async () => {
      await evictor.load();
      // The blobs are listed before marking. One that is used after this gets a new entry, which `evict` notices and
      // skips.
      const stored = [...evictor.unheld()];
      const pushed = await store.pushes.exclusive(async () => {
        const account = await markPushed(store, evictor, this.keepReplaced(), removed?.content);
        if (dryRun) return account;
        // Manifests first, so that a crash leaves no image without its blobs.
        for (const row of account.dead.manifests) await catalog.manifests.pushed.drop(row);
        for (const row of account.dead.blobs) await catalog.blobs.pushed.drop(row);
        evictor.setPins(account.live);
        return account;
      });
      const candidates = stored.filter((blob) => !pushed.live.has(blob.digest) && mayGo(blob, pushed));
      const spared =
        spareTagged && candidates.length > 0
          ? [await markTagged(store), await this.builds.kept(removed?.name)]
          : [];
      const victims = candidates.filter(({ digest }) => !spared.some((content) => content.has(digest)));
      const gone = dryRun ? victims : await evictor.evict(victims);
      if (!dryRun && gone.length > 0) await this.staleRecords?.remove();
      return { dryRun, blobs: gone.length, bytes: gone.reduce((sum, blob) => sum + blob.size, 0) };
    });
  }
}
