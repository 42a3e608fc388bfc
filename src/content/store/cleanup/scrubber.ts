import pLimit from 'p-limit';
import { within } from '../../../base/async/deadline.js';
import { algorithmOf, type Digest, digestOfStream } from '../../../base/oci/digest.js';
import { type Log, logFailure } from '../../../base/status/log.js';
import type { Timeouts } from '../../../base/timeouts.js';
import type { DiskStore } from '../disk/disk-store.js';
import type { Evictor } from './evictor.js';

/** Milliseconds before a blob that is served again is hashed again. It keeps the hashing under 1% of a core. */
const recheckAfter = (size: number, { rehash }: Timeouts): number => Math.max(rehash, size / 5000);

interface DueCheck {
  /** The file has changed since it was last hashed, or this process has never hashed it. */
  suspect: boolean;
  /** Hashes the blob, once however often it is called. */
  check: () => Promise<unknown>;
}

/**
 * Finds stored blobs that no longer match their digest, and removes them. It hashes a blob after it was served, so
 * no pull waits for that.
 */
export class Scrubber {
  private readonly queue = pLimit(1);
  private readonly due = new Map<Digest, Promise<DueCheck | undefined>>();

  constructor(
    private readonly disk: DiskStore,
    private readonly evictor: Evictor,
    private readonly timeouts: Timeouts,
    private readonly log: Log,
  ) {}

  served(digest: Digest): void {
    if (this.due.has(digest)) return;
    // It is noted at once, because a client's retry may come before the disk has answered.
    const due = this.assess(digest).catch(() => undefined);
    this.due.set(digest, due);
    void due.then((found) => (found ? this.queue(found.check) : this.due.delete(digest)));
  }

  /** Undefined if the blob needs no check yet. */
  private async assess(digest: Digest): Promise<DueCheck | undefined> {
    const [stats, known] = [await this.disk.stat(digest), this.disk.checked.get(digest)];
    if (!stats) return undefined;
    const suspect = known?.ctime !== stats.ctimeMs;
    if (!suspect && Date.now() < known.at + recheckAfter(stats.size, this.timeouts)) return undefined;
    let running: Promise<unknown> | undefined;
    const check = (): Promise<unknown> =>
      (running ??= this.verify(digest)
        .catch(logFailure(this.log, `cannot check ${digest}`, { digest }))
        .finally(() => this.due.delete(digest)));
    return { suspect, check };
  }

  /**
   * If a blob whose file has changed is waiting for its check, waits for that. The client may be retrying a pull
   * that has just failed on this file.
   */
  async beforeServing(digest: Digest): Promise<void> {
    const checking = this.due.get(digest)?.then((due) => due?.suspect && due.check());
    if (checking) await within(this.timeouts.storeTransfer, checking);
  }

  /** Hashes a blob. If it is damaged, removes it and gives false. */
  async verify(digest: Digest): Promise<boolean> {
    const stats = await this.disk.stat(digest);
    if (!stats) return true;
    if ((await this.hashOf(digest)) === digest) {
      this.disk.checked.set(digest, { ctime: stats.ctimeMs, at: Date.now() });
      return true;
    }
    // A new download may have replaced the file meanwhile.
    if ((await this.disk.stat(digest))?.ino !== stats.ino) return true;
    const loss = this.evictor.isPinned(digest)
      ? 'it was pushed by hand, so push its image again'
      : 'it will be fetched again';
    await this.evictor.remove(digest);
    this.log.error({ event: 'damaged', digest }, `the stored ${digest} was damaged, and is dropped; ${loss}`);
    return false;
  }

  private async hashOf(digest: Digest): Promise<Digest> {
    const content = await this.disk.open(digest);
    if (!content) throw new Error('it has left the store');
    return digestOfStream(content.read(), algorithmOf(digest)).finally(() => content.close());
  }

  async verifyAll(): Promise<{ checked: number; damaged: Digest[] }> {
    const report = { checked: 0, damaged: [] as Digest[] };
    for await (const { digest } of this.disk.blobs()) {
      // A blob that is evicted while it is read is not damaged.
      const isIntact = await this.verify(digest).catch(async (error: unknown) => {
        if (await this.disk.stat(digest)) throw error;
        return true;
      });
      report.checked++;
      if (!isIntact) report.damaged.push(digest);
    }
    return report;
  }
}
