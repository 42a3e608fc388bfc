import { isDeepStrictEqual } from 'node:util';
import type { Records } from './backend.js';

/** Records of one type. */
export class Table<Row extends object> {
  constructor(
    private readonly records: Records,
    readonly table: string,
    private readonly keyOf: (row: Row) => [group: string, name: string],
    private readonly durable = false,
  ) {}

  async get(group: string, name: string): Promise<Row | undefined> {
    return (await this.records.get({ table: this.table, group, name })) as Row | undefined;
  }

  /** The row that is now stored under the same key as this one. */
  current(row: Row): Promise<Row | undefined> {
    return this.get(...this.keyOf(row));
  }

  /** Writes only what has changed, so callers may repeat themselves on every request. */
  async put(row: Row): Promise<void> {
    const [group, name] = this.keyOf(row);
    if (isDeepStrictEqual(await this.get(group, name), row)) return;
    await this.records.put({ table: this.table, group, name }, row, this.durable);
  }

  /** Says whether there was such a row. */
  async delete(group: string, name: string): Promise<boolean> {
    if (!(await this.get(group, name))) return false;
    await this.records.delete({ table: this.table, group, name });
    return true;
  }

  /**
   * Deletes a row without reading it first, so that no other write can come between the caller's decision and the
   * deletion.
   */
  drop(row: Row): Promise<void> {
    const [group, name] = this.keyOf(row);
    return this.records.delete({ table: this.table, group, name });
  }

  deleteRow(row: Row): Promise<boolean> {
    return this.delete(...this.keyOf(row));
  }

  list(group?: string): AsyncIterable<Row> {
    return this.records.list(this.table, group) as AsyncIterable<Row>;
  }

  async isEmpty(group?: string): Promise<boolean> {
    for await (const _ of this.list(group)) return false;
    return true;
  }

  async all(group?: string): Promise<Row[]> {
    const rows: Row[] = [];
    for await (const row of this.list(group)) rows.push(row);
    return rows;
  }
}
