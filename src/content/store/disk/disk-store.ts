import type { Stats } from 'node:fs';
import { open, readFile, rm, stat, utimes } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { LRUCache } from 'lru-cache';
import { KeyedLock } from '../../../base/async/keyed-lock.js';
import { SingleFlight } from '../../../base/async/single-flight.js';
import { codeOf } from '../../../base/errors.js';
import { algorithmOf, type Digest, digestOfStream, hexOf, isDigest } from '../../../base/oci/digest.js';
import { parseJson } from '../../../base/oci/manifest.js';
import {
  checkFormat,
  type EvictableBackend,
  FORMAT_VERSION,
  type StoredBlob,
  type StoredContent,
} from '../backend.js';
import { DiskRecords } from './disk-records.js';
import { readRange } from './file-reader.js';
import {
  diskProgress,
  flushFolder,
  listFolder,
  onDisk,
  removeOpenFile,
  unlessMissing,
  writeWhole,
} from './files.js';
import { StagedBlob } from './staged-blob.js';

/**
 * The back end that keeps everything in the data folder. docs/store.md describes the layout. The caller must hold
 * the folder's lock.
 */
export class DiskStore implements EvictableBackend {
  readonly records: DiskRecords;
  readonly progress = diskProgress;
  /**
   * The blobs that are known to match their digest, with the file's ctime at that check. Any later write changes the
   * ctime.
   */
  readonly checked = new LRUCache<Digest, { ctime: number; at: number }>({ max: 10_000 });
  private readonly scratch: string;
  private readonly additions = new KeyedLock();
  /** Concurrent calls share a result, but none that began before the file was changed. */
  private readonly stats = new SingleFlight<Stats | undefined>();

  private constructor(private readonly folder: string) {
    this.scratch = join(folder, 'tmp');
    this.records = new DiskRecords(join(folder, 'records'), this.scratch);
  }

  static async open(folder: string): Promise<DiskStore> {
    const store = new DiskStore(folder);
    const formatFile = join(folder, 'format.json');
    const format = await readFile(formatFile).catch(unlessMissing);
    if (format) checkFormat(parseJson(format), folder);
    try {
      // On Windows, some program may still have one of these files open. abandoned-files.ts removes it later.
      await rm(store.scratch, { recursive: true, force: true }).catch((error: unknown) => {
        if (process.platform !== 'win32') throw error;
      });
      if (!format)
        await writeWhole(store.scratch, formatFile, JSON.stringify({ version: FORMAT_VERSION }), true);
    } catch (error) {
      // A full or read-only disk is no reason not to start: pulls then go straight to upstream.
      if (!['EROFS', 'ENOSPC', 'EDQUOT'].includes(codeOf(error) ?? '')) throw error;
    }
    return store;
  }

  pathOf(digest: Digest): string {
    const hex = hexOf(digest);
    return join(this.folder, 'blobs', algorithmOf(digest), hex.slice(0, 2), hex);
  }

  stat(digest: Digest): Promise<Stats | undefined> {
    return this.stats.run(digest, () => onDisk(() => stat(this.pathOf(digest))).catch(unlessMissing));
  }

  async sizeOf(digest: Digest): Promise<number | undefined> {
    return (await this.stat(digest))?.size;
  }

  async open(digest: Digest): Promise<StoredContent | undefined> {
    const size = await this.sizeOf(digest);
    const file =
      size === undefined
        ? undefined
        : await onDisk(() => open(this.pathOf(digest), 'r')).catch(unlessMissing);
    if (!file || size === undefined) return undefined;
    return {
      size,
      read: (range = { start: 0, end: size }) => readRange(file, range),
      close: () => onDisk(() => file.close()),
    };
  }

  stage(patience?: number): Promise<StagedBlob> {
    return StagedBlob.create(this.scratch, patience);
  }

  /** If the blob is there already it is replaced, unless it is known to be undamaged. */
  async add(staged: StagedBlob, digest: Digest, replaceable = false): Promise<void> {
    await staged.verify(digest);
    await this.additions.run(digest, async () => {
      // The cache may have stored it, with no flush of its folder.
      if (await this.hasUndamaged(digest, staged.size))
        return replaceable ? undefined : flushFolder(dirname(this.pathOf(digest)));
      await staged.moveTo(this.pathOf(digest));
      if (!replaceable) await flushFolder(dirname(this.pathOf(digest)));
      await this.noteChecked(digest, Date.now());
    });
  }

  private async hasUndamaged(digest: Digest, size: number): Promise<boolean> {
    const [known, stats] = [this.checked.get(digest), await this.stat(digest)];
    // The ctime alone misses a write that came while `markUsed` was changing it too.
    if (stats?.size !== size) return false;
    if (known?.ctime === stats.ctimeMs) return true;
    // Elsewhere it is cheaper to replace the file than to hash it. On Windows a download may have it open.
    const content = process.platform === 'win32' ? await this.open(digest) : undefined;
    if (!content) return false;
    return (
      (await digestOfStream(content.read(), algorithmOf(digest)).finally(() => content.close())) === digest
    );
  }

  private async noteChecked(digest: Digest, at: number): Promise<void> {
    this.stats.forget(digest);
    const stats = await this.stat(digest);
    this.checked.set(digest, stats && { ctime: stats.ctimeMs, at });
  }

  async check(): Promise<void> {
    await (await this.stage()).close();
  }

  async *blobs(): AsyncGenerator<StoredBlob> {
    for (const algorithm of ['sha256', 'sha512']) {
      const root = join(this.folder, 'blobs', algorithm);
      for (const prefix of await listFolder(root)) {
        for (const digest of (await listFolder(join(root, prefix)))
          .map((hex) => `${algorithm}:${hex}`)
          .filter(isDigest)) {
          const stats = await this.stat(digest);
          if (stats) yield { digest, size: stats.size, usedAt: stats.mtimeMs };
        }
      }
    }
  }

  async markUsed(digest: Digest, time: number): Promise<void> {
    const known = this.checked.get(digest);
    const isUntouched = known && known.ctime === (await this.stat(digest))?.ctimeMs;
    await onDisk(() => utimes(this.pathOf(digest), time / 1000, time / 1000)).catch(unlessMissing);
    if (isUntouched) await this.noteChecked(digest, known.at);
  }

  async remove(digest: Digest): Promise<void> {
    this.checked.delete(digest);
    await removeOpenFile(this.scratch, this.pathOf(digest));
    this.stats.forget(digest);
  }
}
