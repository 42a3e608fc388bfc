import { readFileSync, rmSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { LRUCache } from 'lru-cache';
import { hashName } from '../oci/digest.js';
import { parseJson } from '../oci/manifest.js';
import { flushFolder, moveIntoPlace, namesIn, unlessMissing, withDraft } from './files.js';
import type { RecordKey, Records } from './store.js';

const memoryKey = ({ table, group, name }: RecordKey): string => `${table}\n${group}\n${name}`;

/** One file a record. Names are hashed, so none can leave the folder, be too long, or differ only in case. */
export class DiskRecords implements Records {
  // One process owns the folder, so what it remembers stays true.
  private readonly memory = new LRUCache<string, { value: unknown }>({ max: 20_000 });

  constructor(
    private readonly folder: string,
    private readonly scratch: string,
  ) {}

  private pathOf({ table, group, name }: RecordKey): string {
    return join(this.folder, table, hashName(group), hashName(name));
  }

  // eslint-disable-next-line @typescript-eslint/require-await -- a synchronous read can't cross a write
  async get(key: RecordKey): Promise<unknown> {
    let known = this.memory.get(memoryKey(key));
    if (!known) {
      try {
        known = { value: parseJson(readFileSync(this.pathOf(key))) };
      } catch (error) {
        known = { value: unlessMissing(error) };
      }
      this.memory.set(memoryKey(key), known);
    }
    return known.value;
  }

  async put(key: RecordKey, value: object, durable: boolean): Promise<void> {
    const path = this.pathOf(key);
    const text = JSON.stringify(value);
    await withDraft(this.scratch, text, durable, (draft) => {
      moveIntoPlace(draft, path);
      this.memory.set(memoryKey(key), { value: JSON.parse(text) });
    });
    if (durable) await flushFolder(dirname(path));
  }

  // eslint-disable-next-line @typescript-eslint/require-await -- as in get
  async delete(key: RecordKey): Promise<void> {
    this.memory.set(memoryKey(key), { value: undefined });
    rmSync(this.pathOf(key), { force: true });
  }

  async *list(table: string, group?: string): AsyncGenerator<unknown> {
    const root = join(this.folder, table);
    for (const folder of group === undefined ? await namesIn(root) : [hashName(group)]) {
      for (const name of await namesIn(join(root, folder))) {
        const value = parseJson((await readFile(join(root, folder, name)).catch(unlessMissing)) ?? '');
        if (value !== undefined) yield value;
      }
    }
  }
}
