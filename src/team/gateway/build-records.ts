import { LRUCache } from 'lru-cache';
import pLimit from 'p-limit';
import type { Digest } from '../../base/oci/digest.js';
import type { ImageStore } from '../../content/store/image-store.js';
import {
  type BuildListRow,
  keyOfReplaced,
  type LaptopTagRow,
  type ReplacedBuildRow,
} from '../../content/store/rows.js';
import type { Table } from '../../content/store/table.js';
import { Tally } from './tally.js';
import { buildsIn, UserBuilds } from './user-builds.js';

/** Each takes some kilobytes of memory. */
const MOST_ROWS = 20_000;
const READS_AT_ONCE = 16;

/**
 * Reads and writes the rows of users' builds, and keeps those of the active users in memory. The caller sees to it that
 * one user's rows are used by one call at a time.
 */
export class BuildRecords {
  private readonly cache = new LRUCache<string, UserBuilds>({
    maxSize: MOST_ROWS,
    sizeCalculation: ({ tags, replaced }) => 1 + tags.size + replaced.size,
  });
  /** On disk, the builds of all the users in `counted`. No other process changes those. */
  private readonly everyones?: Tally;
  private readonly counted = new Set<string>();

  constructor(
    private readonly store: ImageStore,
    /** This process, if other replicas share the store. */
    private readonly replica?: string,
  ) {
    this.everyones = replica ? undefined : new Tally();
  }

  async users(): Promise<string[]> {
    const { links, laptopTags, replacedBuilds } = this.store.catalog;
    const users = new Set<string>();
    for (const table of this.replica ? [links] : [laptopTags, replacedBuilds])
      for await (const { user } of table.list()) users.add(user);
    return [...users];
  }

  /** Whether a build of a user who has been read has this content. Only a store on disk keeps count. */
  isNeeded(digest: Digest): boolean {
    return this.everyones?.countOf(digest) !== 0;
  }

  /** The user's rows, only to look at. */
  async read(user: string): Promise<UserBuilds> {
    const list = this.replica ? await this.store.catalog.buildLists.get(user, '') : undefined;
    const known = list?.writer === this.replica ? this.cache.get(user) : undefined;
    return known ?? this.load(user, list);
  }

  /** The user's rows, for the methods below to change. */
  async open(user: string): Promise<UserBuilds> {
    const builds = await this.read(user);
    if (builds !== this.cache.get(user)) await this.list(builds);
    // The cache weighs a value only when it is new.
    this.cache.delete(user);
    this.cache.set(user, builds);
    return builds;
  }

  private async load(user: string, list?: BuildListRow): Promise<UserBuilds> {
    const { laptopTags, replacedBuilds } = this.store.catalog;
    const inTurn = pLimit(READS_AT_ONCE);
    const rowsOf = async <Row extends object>(table: Table<Row>, names?: string[]): Promise<Row[]> =>
      names
        ? (await Promise.all(names.map((name) => inTurn(() => table.get(user, name))))).flatMap(
            (row) => row ?? [],
          )
        : table.all(user);
    const builds = new UserBuilds(
      user,
      ...(await Promise.all([rowsOf(laptopTags, list?.images), rowsOf(replacedBuilds, list?.replaced)])),
    );
    if (!this.counted.has(user)) this.everyones?.add(builds.builds());
    this.counted.add(user);
    return builds;
  }

  /** A row's key is listed before the row is written, and stays listed for a while after it is dropped. */
  private async list(
    { user, tags, replaced }: UserBuilds,
    more: { image?: string; key?: string } = {},
  ): Promise<void> {
    if (!this.replica) return;
    await this.store.catalog.buildLists.put({
      user,
      writer: this.replica,
      images: [...tags.keys(), ...(more.image ? [more.image] : [])],
      replaced: [...replaced.keys(), ...(more.key ? [more.key] : [])],
    });
  }

  async putTag(builds: UserBuilds, row: LaptopTagRow): Promise<void> {
    const { catalog, evictor } = this.store;
    const [before, isEmpty] = [builds.tags.get(row.image), !row.current && !row.incoming];
    if (!before && !isEmpty) await this.list(builds, { image: row.image });
    await (isEmpty ? catalog.laptopTags.drop(row) : catalog.laptopTags.put(row));
    evictor?.pinBuilds(row);
    this.everyones?.add(buildsIn(row)).remove(buildsIn(before));
    builds.setTag(row);
  }

  async putReplaced(builds: UserBuilds, row: ReplacedBuildRow): Promise<void> {
    const key = keyOfReplaced(row);
    const before = builds.replaced.get(key);
    if (!before) await this.list(builds, { key });
    await this.store.catalog.replacedBuilds.put(row);
    this.everyones?.add([row.build]).remove([before?.build]);
    builds.addReplaced(row);
  }

  async dropReplaced(builds: UserBuilds, row: ReplacedBuildRow): Promise<void> {
    await this.store.catalog.replacedBuilds.drop(row);
    this.everyones?.remove([row.build]);
    builds.dropReplaced(row);
  }
}
