import { readFile, rmdir, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { LRUCache } from 'lru-cache';
import { KeyedLock } from '../../../base/async/keyed-lock.js';
import { codeOf } from '../../../base/errors.js';
import { hashName } from '../../../base/oci/digest.js';
import { parseJson } from '../../../base/oci/manifest.js';
import type { RecordKey, Records } from '../backend.js';
import { listFolder, onDisk, removeOpenFile, unlessMissing, writeWhole } from './files.js';

const memoryKey = ({ table, group, name }: RecordKey): string => `${table}\n${group}\n${name}`;

/** What a small file or a folder takes on most file systems. */
export const BLOCK = 4096;

/**
 * Keeps each record in a file of its own. File names are hashes, so none can leave the folder, be too long, or
 * differ only in case.
 */
export class DiskRecords implements Records {
  /** The bytes that the records take on disk: the result of `count`, adjusted for each write since. */
  size = 0;
  // Caches records, and their absence. No other process writes to the folder, so an entry never goes out of date.
  private readonly memory = new LRUCache<string, { value: unknown; bytes: number }>({
    maxSize: 8 * 1024 * 1024,
    sizeCalculation: ({ bytes }, key) => 150 + key.length + 2 * bytes,
  });
  /** By folder. Most lookups are in groups that have no folder, and then need no file call. */
  private readonly mayExist = new LRUCache<string, Promise<boolean>>({ max: 10_000 });
  /** By path. Each file is read or written by one call at a time, as Windows can't replace one that is being read. */
  private readonly locks = new KeyedLock();
  /** Records that are only in memory, since the disk refused them. */
  private readonly unsaved = new LRUCache<string, RecordKey>({ max: 10_000 });

  constructor(
    private readonly folder: string,
    private readonly scratch: string,
  ) {}

  private pathOf({ table, group, name }: RecordKey): string {
    return join(this.folder, table, hashName(group), hashName(name));
  }

  private inTurn<T>(key: RecordKey, work: () => Promise<T>): Promise<T> {
    return this.locks.run(this.pathOf(key), work);
  }

  private remember(key: RecordKey, text = ''): unknown {
    const value = text ? parseJson(text) : undefined;
    this.memory.set(memoryKey(key), { value, bytes: text.length });
    return value;
  }

  async get(key: RecordKey): Promise<unknown> {
    const known = this.memory.get(memoryKey(key));
    if (known) return known.value;
    return this.inTurn(key, async () => {
      const text = this.memory.has(memoryKey(key)) ? '' : await this.readText(this.pathOf(key));
      const since = this.memory.get(memoryKey(key));
      return since ? since.value : this.remember(key, text);
    });
  }

  private async readText(path: string): Promise<string | undefined> {
    const folder = dirname(path);
    const mayExist =
      this.mayExist.get(folder) ??
      onDisk(() => stat(folder)).then(Boolean, (error: unknown) => codeOf(error) !== 'ENOENT');
    this.mayExist.set(folder, mayExist);
    return (await mayExist) ? onDisk(() => readFile(path, 'utf8')).catch(unlessMissing) : undefined;
  }

  /** A record that is not `durable` is visible to `get` at once, and stays so even if the disk then refuses it. */
  put(key: RecordKey, value: object, durable: boolean): Promise<void> {
    const text = JSON.stringify(value);
    const known = this.memory.get(memoryKey(key))?.value;
    // Requests that run side by side all find a record missing, and then all write it. One write is enough.
    if (!durable && JSON.stringify(known) === text) return this.inTurn(key, () => Promise.resolve());
    if (!durable) this.remember(key, text);
    return this.inTurn(key, async () => {
      try {
        await writeWhole(this.scratch, this.pathOf(key), text, durable);
      } catch (error) {
        // The old file goes, so that after a restart the record is absent and not outdated.
        if (!durable) await removeOpenFile(this.scratch, this.pathOf(key)).catch(() => undefined);
        if (!durable) this.unsaved.set(memoryKey(key), key);
        throw error;
      } finally {
        this.mayExist.set(dirname(this.pathOf(key)), Promise.resolve(true));
      }
      if (durable) this.remember(key, text);
      if (known === undefined) this.size += BLOCK;
    });
  }

  /** Writes the records that the disk has refused, for as long as it takes them. */
  async saveAgain(): Promise<void> {
    for (const [name, key] of [...this.unsaved]) {
      const save = async (): Promise<boolean> => {
        const value = this.memory.peek(name)?.value;
        if (value) await writeWhole(this.scratch, this.pathOf(key), JSON.stringify(value), false);
        return this.unsaved.delete(name);
      };
      if (!(await this.inTurn(key, save).catch(() => false))) return;
    }
  }

  delete(key: RecordKey): Promise<void> {
    const forgotten = (this.remember(key), this.memory.peek(memoryKey(key)));
    const earlier = this.locks.isBusy(this.pathOf(key));
    return this.inTurn(key, async () => {
      // A durable write that was under way when this was called has put the record back into memory. Take it out
      // again.
      if (earlier && this.memory.peek(memoryKey(key)) !== forgotten) this.memory.delete(memoryKey(key));
      await removeOpenFile(this.scratch, this.pathOf(key));
      await onDisk(() => rmdir(dirname(this.pathOf(key)))).catch(() => undefined);
      this.size = Math.max(0, this.size - BLOCK);
    });
  }

  private async *paths(table: string, group?: string): AsyncGenerator<string> {
    const root = join(this.folder, table);
    for (const folder of group === undefined ? await listFolder(root) : [hashName(group)]) {
      for (const name of await listFolder(join(root, folder))) yield join(root, folder, name);
    }
  }

  async *list(table: string, group?: string): AsyncGenerator<unknown> {
    for await (const { value } of this.read(this.paths(table, group), false)) yield value;
  }

  /** All records of a table, each with the time when it was written. */
  dated(table: string): AsyncIterable<{ value: unknown; time: number }> {
    return this.read(this.paths(table), true);
  }

  private async *read(
    paths: AsyncIterable<string>,
    dated: boolean,
  ): AsyncGenerator<{ value: unknown; time: number }> {
    for await (const path of paths) {
      const bytes = await this.locks.run(path, () => onDisk(() => readFile(path))).catch(unlessMissing);
      const value = parseJson(bytes ?? '');
      const stats = dated ? await onDisk(() => stat(path)).catch(unlessMissing) : undefined;
      if (value !== undefined) yield { value, time: stats?.mtimeMs ?? 0 };
    }
  }

  async count(): Promise<void> {
    let blocks = 0;
    for (const table of await listFolder(this.folder)) {
      for (const group of await listFolder(join(this.folder, table)))
        blocks += 1 + (await listFolder(join(this.folder, table, group))).length;
    }
    this.size = blocks * BLOCK;
  }
}
