import { messageOf } from '../async/failure.js';
import type { Digest } from '../oci/digest.js';
import { formatBytes } from '../status/format.js';
import type { Log } from '../status/log.js';
import type { StoredBlob, TrimmableStore } from './store.js';

const SAVE_EVERY = 5000;
const LEASE = 60_000;

/** Keeps the disk store under its size by removing the least recently used blobs. */
export class Evictor {
  /** Least recently used first. */
  private blobs = new Map<Digest, StoredBlob>();
  private total = 0;
  /** Times of use that the files don't show yet, in the order of use. */
  private readonly unsaved = new Map<Digest, number>();
  private readonly pinned = new Set<Digest>();
  private readonly leases = new Map<string, { digests: Digest[]; until: number }>();
  private pauses = 0;
  private clock = 0;
  private loading?: Promise<void>;
  private loaded = false;
  private trimming = Promise.resolve();
  private warned = false;
  private closed = false;
  private readonly timer = setInterval(() => void this.upkeep(), SAVE_EVERY).unref();
  /** Blobs removed since the process began. */
  evictions = 0;

  constructor(
    readonly backend: TrimmableStore,
    readonly maxSize: number,
    private readonly pins: () => AsyncIterable<Digest>,
    private readonly log: Log,
  ) {}

  /** Absent until the folder has been read. */
  get size(): number | undefined {
    return this.loaded ? this.total : undefined;
  }

  /** Reads the folder once. Start-up doesn't wait for it, so its cost doesn't grow with the store. */
  load(): Promise<void> {
    return (this.loading ??= this.scan().catch((error: unknown) => {
      this.loading = undefined;
      throw error;
    }));
  }

  private async scan(): Promise<void> {
    const found = new Map<Digest, StoredBlob>();
    for await (const digest of this.pins()) this.pinned.add(digest);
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

  /** False only where the blob is known to be absent. */
  holds(digest: Digest): boolean {
    return !this.loaded || this.blobs.has(digest);
  }

  added(digest: Digest, size: number): void {
    this.total += size - (this.blobs.get(digest)?.size ?? 0);
    this.blobs.set(digest, { digest, size, usedAt: 0 });
    this.used(digest);
    void this.trim();
  }

  used(digest: Digest): void {
    // Strictly rising, so that the order survives a restart.
    this.clock = Math.max(Date.now(), this.clock + 0.01);
    const blob = this.blobs.get(digest);
    if (blob || !this.loaded) this.unsaved.set(digest, this.clock);
    if (!blob) return;
    blob.usedAt = this.clock;
    this.blobs.delete(digest);
    this.blobs.set(digest, blob);
  }

  pin(digest: Digest): void {
    this.pinned.add(digest);
    this.used(digest);
  }

  unpin(digest: Digest): void {
    this.pinned.delete(digest);
  }

  /** Keeps an image for the minute in which its layers are likely to be asked for. */
  lease(owner: string, digests: Digest[]): void {
    this.leases.set(owner, { digests, until: Date.now() + LEASE });
  }

  /** A delivery's first blobs must still be there when its manifest comes. */
  async pausedFor<T>(work: () => Promise<T>): Promise<T> {
    this.pauses++;
    try {
      return await work();
    } finally {
      this.pauses--;
      void this.trim();
    }
  }

  usedAt(digest: Digest): number {
    return this.blobs.get(digest)?.usedAt ?? 0;
  }

  /** Blobs under no lease, least recently used first. */
  *unleased(): Generator<StoredBlob> {
    const leased = new Set([...this.leases.values()].flatMap(({ digests }) => digests));
    for (const blob of this.blobs.values()) if (!leased.has(blob.digest)) yield blob;
  }

  /** The blobs that must go for the store to fit, and that may. */
  private victims(): StoredBlob[] {
    const victims: StoredBlob[] = [];
    let excess = this.total - this.maxSize;
    for (const blob of this.unleased()) {
      if (excess <= 0) break;
      if (this.pinned.has(blob.digest)) continue;
      victims.push(blob);
      excess -= blob.size;
    }
    return victims;
  }

  /** Removes the victims, less those that came into use meanwhile. Returns what it removed. */
  async evict(victims: StoredBlob[]): Promise<StoredBlob[]> {
    const chosenAt = Math.max(this.clock, Date.now());
    const removed: StoredBlob[] = [];
    for (const blob of victims) {
      const current = this.blobs.get(blob.digest);
      if (this.pauses > 0 || !current || current.usedAt > chosenAt || this.pinned.has(blob.digest)) continue;
      this.blobs.delete(blob.digest);
      this.total -= blob.size;
      await this.backend.remove(blob.digest);
      removed.push(blob);
      this.evictions++;
    }
    return removed;
  }

  trim(): Promise<void> {
    const trimOnce = async (): Promise<void> => {
      await this.load();
      if (!this.loaded || this.pauses > 0 || this.total <= this.maxSize) return;
      await this.evict(this.victims());
      if (this.total <= this.maxSize || this.warned || this.leases.size > 0 || this.victims().length > 0)
        return;
      this.warned = true;
      this.log.warn(
        `images pushed by hand take ${formatBytes(this.total)}, over store.maxSize; they are never evicted`,
      );
    };
    return (this.trimming = this.trimming.then(trimOnce).catch((error: unknown) => {
      this.log.warn(`cannot trim the store: ${messageOf(error)}`);
    }));
  }

  private async save(): Promise<void> {
    if (!this.loaded && !this.closed) return;
    for (const [digest, time] of [...this.unsaved]) {
      this.unsaved.delete(digest);
      // At worst the blob is evicted out of turn after a restart.
      await this.backend.markUsed(digest, time).catch(() => undefined);
    }
  }

  private async upkeep(): Promise<void> {
    for (const [owner, { until }] of this.leases) if (until < Date.now()) this.leases.delete(owner);
    await this.save();
    await this.trim();
  }

  async close(): Promise<void> {
    this.closed = true;
    clearInterval(this.timer);
    await this.trimming;
    await this.save();
  }
}
