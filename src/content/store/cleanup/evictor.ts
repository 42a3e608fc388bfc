import { LRUCache } from 'lru-cache';
import pLimit from 'p-limit';
import { within } from '../../../base/async/deadline.js';
import { memoizedSuccess } from '../../../base/async/memoized.js';
import type { Digest } from '../../../base/oci/digest.js';
import { type Log, logStoreFailure } from '../../../base/status/log.js';
import type { Timeouts } from '../../../base/timeouts.js';
import type { EvictableBackend, StoredBlob } from '../backend.js';
import type { Catalog } from '../catalog.js';
import { contentOfBuilds, type LaptopTagRow } from '../rows.js';
import { Holds } from './holds.js';

export const PUSH_UNDER_WAY = 24 * 60 * 60 * 1000;
/**
 * The part of `store.maxSize` that records may take at the cost of blobs. Above it, `StaleRecords` removes the
 * oldest records.
 */
export const RECORDS_SHARE = 0.25;

const holderOf = ({ user, image }: LaptopTagRow): string => `${user} ${image}`;
const digestsOf = ({ current, incoming }: LaptopTagRow): Digest[] =>
  contentOfBuilds(current, incoming).map(({ digest }) => digest);

/** Keeps the disk store under its size by removing the least recently used blobs. Those of recent builds go last. */
export class Evictor {
  /** Least recently used first. */
  private blobs = new Map<Digest, StoredBlob>();
  private total = 0;
  /** When blobs were last used, until `save` writes that to their files' modification times. */
  private readonly unsaved = new Map<Digest, number>();
  /** Blobs that were pushed by hand. They have no other copy, so they are never evicted. */
  private pinned = new Set<Digest>();
  /** The same for laptops' current builds and those on their way, by user and name. */
  private readonly laptopBuilds = new Holds<string>();
  /** What the transfers that are running need. */
  readonly transfers = new Holds<object>();
  /** Blobs of a push that is under way. They are kept until its manifest comes and pins them. */
  private readonly awaitingManifest = new LRUCache<Digest, true>({ max: 50_000, ttl: PUSH_UNDER_WAY });
  private readonly leases = new Map<string, { digests: Digest[]; until: number }>();
  private readonly removals = new Map<Digest, Promise<void>>();
  private clock = 0;
  private loaded = false;
  private readonly oneAtATime = pLimit(1);
  private closed = false;
  private readonly timer: NodeJS.Timeout;
  /** Blobs removed since the process began. */
  evictions = 0;

  constructor(
    private readonly backend: EvictableBackend,
    private readonly budget: () => number,
    private readonly catalog: Pick<Catalog, 'pins' | 'laptopTags'>,
    private readonly timeouts: Timeouts,
    private readonly log: Log,
    private readonly recentBuilds: () => Promise<Set<Digest>> = () => Promise.resolve(new Set()),
  ) {
    this.timer = setInterval(() => void this.upkeep(), timeouts.storeUpkeep).unref();
  }

  get maxSize(): number {
    return this.budget();
  }

  /** The bytes of all blobs and records. Undefined until `load` has read the folder. */
  get size(): number | undefined {
    return this.loaded ? this.total + this.backend.records.size : undefined;
  }

  get count(): number {
    return this.blobs.size;
  }

  /** The bytes of the blobs that are never evicted, if those alone are over the budget. */
  pinnedOverBudget(): number | undefined {
    const { size = 0, maxSize } = this;
    if (size <= maxSize) return undefined;
    const pinned = new Set([...this.pinned, ...this.laptopBuilds.all(), ...this.awaitingManifest.keys()]);
    const bytes = [...pinned].reduce((sum, digest) => sum + (this.sizeOf(digest) ?? 0), 0);
    return bytes > maxSize ? bytes : undefined;
  }

  /** Reads the folder once. Start-up doesn't wait for it, so its cost doesn't grow with the store. */
  readonly load = memoizedSuccess(() => this.scan());

  private async scan(): Promise<void> {
    const found = new Map<Digest, StoredBlob>();
    for await (const digest of this.catalog.pins()) this.pinned.add(digest);
    for await (const row of this.catalog.laptopTags.list())
      if (!this.laptopBuilds.knows(holderOf(row))) this.laptopBuilds.add(holderOf(row), digestsOf(row));
    await this.backend.records.count();
    for await (const blob of this.backend.blobs()) {
      if (this.closed) return;
      found.set(blob.digest, blob);
    }
    for (const blob of this.blobs.values()) found.set(blob.digest, blob);
    for (const blob of found.values()) blob.usedAt = this.unsaved.get(blob.digest) ?? blob.usedAt;
    const oldestFirst = [...found.values()].sort((a, b) => a.usedAt - b.usedAt);
    this.blobs = new Map(oldestFirst.map((blob) => [blob.digest, blob]));
    this.total = oldestFirst.reduce((sum, blob) => sum + blob.size, 0);
    this.loaded = true;
  }

  /** Whether the blob may be stored. It is true for any blob until `load` has read the folder. */
  holds(digest: Digest): boolean {
    return !this.loaded || this.blobs.has(digest);
  }

  sizeOf(digest: Digest): number | undefined {
    return this.blobs.get(digest)?.size;
  }

  usedAt(digest: Digest): number {
    return this.blobs.get(digest)?.usedAt ?? 0;
  }

  /** The removal of this blob, if one is under way. Its file may still exist then, but must not be relied on. */
  removalOf(digest: Digest): Promise<void> | undefined {
    return this.removals.get(digest);
  }

  added(digest: Digest, size: number): void {
    this.total += size - (this.blobs.get(digest)?.size ?? 0);
    this.blobs.set(digest, { digest, size, usedAt: 0 });
    this.used(digest);
    void this.trim();
  }

  used(digest: Digest): void {
    // No two uses get the same time, so that sorting by file time after a restart gives the same order.
    this.clock = Math.max(Date.now(), this.clock + 0.01);
    const blob = this.blobs.get(digest);
    if (blob || !this.loaded) this.unsaved.set(digest, this.clock);
    if (!blob) return;
    this.blobs.delete(digest);
    this.blobs.set(digest, { ...blob, usedAt: this.clock });
  }

  isPinned(digest: Digest): boolean {
    return this.pinned.has(digest) || this.laptopBuilds.has(digest) || this.isHeldForPush(digest);
  }

  /** Protects a blob from eviction for good, because a manifest that is pushed by hand names it. */
  pin(digest: Digest): void {
    this.pinned.add(digest);
    this.awaitingManifest.delete(digest);
    this.used(digest);
  }

  /** Protects the builds that a laptop's tag has now, in place of those that it had. */
  pinBuilds(row: LaptopTagRow): void {
    const digests = digestsOf(row);
    this.laptopBuilds.release(holderOf(row));
    // An empty hold keeps `scan` from putting back what it has just read.
    if (digests.length > 0 || !this.loaded) this.laptopBuilds.add(holderOf(row), digests);
    for (const digest of digests) this.used(digest);
  }

  /** Replaces all pins of pushes. The caller must hold `ImageStore.pushes` exclusively, or a push's new pin could be lost. */
  setPins(digests: Set<Digest>): void {
    this.pinned = digests;
  }

  holdForPush(digest: Digest): void {
    this.awaitingManifest.set(digest, true);
    this.used(digest);
  }

  isHeldForPush(digest: Digest): boolean {
    return this.awaitingManifest.has(digest);
  }

  /** Protects an image for a minute, in which the client that got its manifest will ask for its layers. */
  lease(owner: string, digests: Digest[]): void {
    this.leases.set(owner, { digests, until: Date.now() + this.timeouts.pullUnderWay });
  }

  endLease(owner: string): void {
    this.leases.delete(owner);
  }

  private mustStay(digest: Digest): boolean {
    return this.transfers.has(digest) || this.isPinned(digest);
  }

  private leased(): Set<Digest> {
    return new Set([...this.leases.values()].flatMap(({ digests }) => digests));
  }

  /** Blobs that no pull, transfer or laptop's tag needs, least recently used first. */
  *unheld(): Generator<StoredBlob> {
    const leased = this.leased();
    for (const blob of this.blobs.values())
      if (!leased.has(blob.digest) && !this.transfers.has(blob.digest) && !this.laptopBuilds.has(blob.digest))
        yield blob;
  }

  /** Removes a blob now, unless it is pinned or held. */
  async discard(digest: Digest): Promise<void> {
    const blob = this.blobs.get(digest);
    if (blob && !this.leased().has(digest)) await this.evict([blob]);
  }

  private get excess(): number {
    return this.total + Math.min(this.backend.records.size, this.maxSize * RECORDS_SHARE) - this.maxSize;
  }

  /** The blobs that have to go for the store to fit. Pinned and held ones are skipped. */
  private victims(last: Set<Digest>): StoredBlob[] {
    const victims: StoredBlob[] = [];
    let { excess } = this;
    for (const isLast of [false, true])
      for (const blob of this.unheld()) {
        if (excess <= 0) return victims;
        if (this.isPinned(blob.digest) || last.has(blob.digest) !== isLast) continue;
        victims.push(blob);
        excess -= blob.size;
      }
    return victims;
  }

  /** Removes the victims, except those that have been used since they were chosen. Gives those that it removed. */
  async evict(victims: StoredBlob[]): Promise<StoredBlob[]> {
    const removed: StoredBlob[] = [];
    for (const blob of victims) {
      if (this.blobs.get(blob.digest) !== blob || this.mustStay(blob.digest)) continue;
      await this.remove(blob.digest);
      removed.push(blob);
    }
    return removed;
  }

  async remove(digest: Digest): Promise<void> {
    const blob = this.blobs.get(digest);
    this.blobs.delete(digest);
    this.total -= blob?.size ?? 0;
    const removal = this.backend.remove(digest);
    this.removals.set(
      digest,
      removal.catch(() => undefined),
    );
    try {
      await removal;
      this.evictions++;
    } catch (error) {
      // The file could not be removed, so it goes back into the count.
      if (blob) this.blobs.set(digest, blob);
      this.total += blob?.size ?? 0;
      throw error;
    } finally {
      this.removals.delete(digest);
    }
  }

  trim(): Promise<void> {
    return this.oneAtATime(async () => {
      await this.load();
      if (this.loaded && this.excess > 0) await this.evict(this.victims(await this.recentBuilds()));
    }).catch(logStoreFailure(this.log, 'cannot trim the store'));
  }

  private async save(): Promise<void> {
    if (!this.loaded && !this.closed) return;
    for (const [digest, time] of [...this.unsaved]) {
      this.unsaved.delete(digest);
      // If this fails, the blob is at worst evicted too early after a restart.
      await this.backend.markUsed(digest, time).catch(() => undefined);
    }
  }

  private async upkeep(): Promise<void> {
    for (const [owner, { until }] of this.leases) if (until < Date.now()) this.leases.delete(owner);
    await this.save();
    await this.trim();
    await this.backend.records.saveAgain();
  }

  async close(): Promise<void> {
    this.closed = true;
    clearInterval(this.timer);
    await within(
      this.timeouts.storeTransfer,
      this.oneAtATime(() => this.save()),
    );
  }
}
