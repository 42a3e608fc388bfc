import { statSync } from 'node:fs';
import { open, readFile, rm, utimes } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { algorithmOf, type Digest, hexOf, isDigest } from '../oci/digest.js';
import { parseJson } from '../oci/manifest.js';
import { DiskRecords } from './disk-records.js';
import { readRange } from './file-reader.js';
import { flushFolder, moveIntoPlace, namesIn, unlessMissing, withDraft } from './files.js';
import { StagedBlob } from './staged-blob.js';
import { checkFormat, type Content, FORMAT_VERSION, type StoredBlob, type TrimmableStore } from './store.js';

/** docs/store.md describes the layout. The caller must hold the folder's lock. */
export class DiskStore implements TrimmableStore {
  readonly records: DiskRecords;
  private readonly scratch: string;

  private constructor(private readonly folder: string) {
    this.scratch = join(folder, 'tmp');
    this.records = new DiskRecords(join(folder, 'records'), this.scratch);
  }

  static async open(folder: string): Promise<DiskStore> {
    const store = new DiskStore(folder);
    const formatFile = join(folder, 'format.json');
    const format = await readFile(formatFile).catch(unlessMissing);
    if (format) checkFormat(parseJson(format), folder);
    await rm(store.scratch, { recursive: true, force: true });
    if (!format) {
      const text = JSON.stringify({ version: FORMAT_VERSION });
      await withDraft(store.scratch, text, true, (draft) => moveIntoPlace(draft, formatFile));
    }
    return store;
  }

  private pathOf(digest: Digest): string {
    const hex = hexOf(digest);
    return join(this.folder, 'blobs', algorithmOf(digest), hex.slice(0, 2), hex);
  }

  private stat(digest: Digest): StoredBlob | undefined {
    try {
      // Ten times quicker than a trip through the thread pool, and every pull of a local tag asks.
      const stats = statSync(this.pathOf(digest), { throwIfNoEntry: false });
      return stats && { digest, size: stats.size, usedAt: stats.mtimeMs };
    } catch (error) {
      return unlessMissing(error);
    }
  }

  // eslint-disable-next-line @typescript-eslint/require-await -- errors must reject
  async sizeOf(digest: Digest): Promise<number | undefined> {
    return this.stat(digest)?.size;
  }

  async open(digest: Digest): Promise<(Content & { size: number }) | undefined> {
    const size = this.stat(digest)?.size;
    const file = size === undefined ? undefined : await open(this.pathOf(digest), 'r').catch(unlessMissing);
    if (!file || size === undefined) return undefined;
    return {
      size,
      read: (range = { start: 0, end: size }) => readRange(file, range),
      close: () => file.close(),
    };
  }

  stage(): Promise<StagedBlob> {
    return StagedBlob.create(this.scratch);
  }

  async add(staged: StagedBlob, digest: Digest): Promise<void> {
    await staged.verify(digest);
    if (this.stat(digest)?.size === staged.size) return;
    await staged.flush();
    moveIntoPlace(staged.path, this.pathOf(digest));
    await flushFolder(dirname(this.pathOf(digest)));
  }

  async check(): Promise<void> {
    await (await this.stage()).close();
  }

  async *blobs(): AsyncGenerator<StoredBlob> {
    for (const algorithm of ['sha256', 'sha512']) {
      const root = join(this.folder, 'blobs', algorithm);
      for (const prefix of await namesIn(root)) {
        const digests = (await namesIn(join(root, prefix))).map((hex) => `${algorithm}:${hex}`);
        yield* digests.filter(isDigest).flatMap((digest) => this.stat(digest) ?? []);
      }
    }
  }

  async markUsed(digest: Digest, time: number): Promise<void> {
    await utimes(this.pathOf(digest), time / 1000, time / 1000).catch(unlessMissing);
  }

  async remove(digest: Digest): Promise<void> {
    await rm(this.pathOf(digest), { force: true });
  }
}
