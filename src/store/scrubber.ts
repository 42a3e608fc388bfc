import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import pLimit from 'p-limit';
import { within } from '../async/deadline.js';
import { messageOf } from '../async/failure.js';
import { limits } from '../config/limits.js';
import { algorithmOf, type Digest, digestOfStream, hexOf } from '../oci/digest.js';
import { WrongDigest } from '../oci/verified.js';
import type { Log } from '../status/log.js';
import { ORIGINS } from './catalog.js';
import type { DiskStore } from './disk-store.js';
import type { Evictor } from './evictor.js';
import type { ImageStore } from './image-store.js';

const OWN_THREAD_FROM = 8 * 1024 * 1024;

/** A blob that is served again and again is hashed this seldom, which keeps that under 1% of a core. */
const recheckAfter = (size: number): number => Math.max(10_000, size / 5000);

/** Finds stored blobs that no longer match their digest, and drops them. It looks after a blob was served, not while. */
export class Scrubber {
  private readonly queue = pLimit(1);
  /** A thread takes 10 MB, so only one runs, and what can't wait for it is hashed here. */
  private isThreadBusy = false;
  private readonly due = new Map<Digest, { suspect: boolean; check: () => Promise<unknown> }>();

  constructor(
    private readonly disk: DiskStore,
    private readonly evictor: Evictor,
    private readonly log: Log,
  ) {}

  async served(digest: Digest): Promise<void> {
    const [stats, known] = [await this.disk.stat(digest), this.disk.checked.get(digest)];
    if (!stats || this.due.has(digest)) return;
    const suspect = known?.ctime !== stats.ctimeMs;
    if (!suspect && Date.now() < known.at + recheckAfter(stats.size)) return;
    let running: Promise<unknown> | undefined;
    const check = (): Promise<unknown> =>
      (running ??= this.verify(digest)
        .catch((error: unknown) => this.log.debug(`cannot check ${digest}: ${messageOf(error)}`))
        .finally(() => this.due.delete(digest)));
    this.due.set(digest, { suspect, check });
    void this.queue(check);
  }

  /** The client that asks again may be one whose pull has just failed on this very file. */
  async beforeServing(digest: Digest): Promise<void> {
    const due = this.due.get(digest);
    if (due?.suspect) await within(limits.storeTransfer, due.check());
  }

  /** False if it was damaged. */
  async verify(digest: Digest): Promise<boolean> {
    const stats = await this.disk.stat(digest);
    if (!stats) return true;
    if ((await this.hashOf(digest, stats.size)) === hexOf(digest)) {
      this.disk.checked.set(digest, { ctime: stats.ctimeMs, at: Date.now() });
      return true;
    }
    // A new download may have replaced the file meanwhile.
    if ((await this.disk.stat(digest))?.ino !== stats.ino) return true;
    const loss = this.evictor.isPinned(digest)
      ? 'it was pushed by hand, so push its image again'
      : 'it will be fetched again';
    await this.evictor.remove(digest);
    this.log.error(`the stored ${digest} was damaged, and is dropped; ${loss}`);
    return false;
  }

  private async hashOf(digest: Digest, size: number): Promise<string> {
    const algorithm = algorithmOf(digest);
    if (size >= OWN_THREAD_FROM && !this.isThreadBusy) {
      const worker = new Worker(new URL('./hash-worker.js', import.meta.url), {
        workerData: { path: this.disk.pathOf(digest), algorithm },
      });
      this.isThreadBusy = true;
      const answer = once(worker, 'message').finally(() => (this.isThreadBusy = false));
      return ((await answer) as [string])[0];
    }
    const content = await this.disk.open(digest);
    if (!content) throw new Error('it has left the store');
    return hexOf(await digestOfStream(content.read(), algorithm).finally(() => content.close()));
  }

  async verifyAll(): Promise<{ checked: number; damaged: Digest[] }> {
    const report = { checked: 0, damaged: [] as Digest[] };
    for await (const { digest } of this.disk.blobs()) {
      // One that is evicted meanwhile is not damaged.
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

/** Hashes every stored blob. A registry has no list of its blobs, so there the records name them. */
export async function verifyStore(store: ImageStore): ReturnType<Scrubber['verifyAll']> {
  if (store.scrubber) return store.scrubber.verifyAll();
  const { manifests, blobs } = store.catalog;
  const rows = await Promise.all(ORIGINS.flatMap((origin) => [manifests[origin].all(), blobs[origin].all()]));
  const report = { checked: 0, damaged: [] as Digest[] };
  for (const digest of new Set(rows.flat().map((row) => row.digest))) {
    const content = await store.backend.open(digest);
    if (!content) continue;
    report.checked++;
    await digestOfStream(content.read()).catch((error: unknown) => {
      if (!(error instanceof WrongDigest)) throw error;
      report.damaged.push(digest);
    });
  }
  return report;
}
