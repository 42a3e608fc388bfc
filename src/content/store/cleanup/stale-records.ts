import { isDeepStrictEqual } from 'node:util';
import { type Digest, isDigest } from '../../../base/oci/digest.js';
import type { Catalog } from '../catalog.js';
import { BLOCK, type DiskRecords } from '../disk/disk-records.js';
import type { FactRow, TagRow } from '../rows.js';
import type { Table } from '../table.js';
import { type Evictor, RECORDS_SHARE } from './evictor.js';

/** A build's records that are younger than this are kept, since the pull that made them may still need them. */
const YOUNG = 60_000;
/**
 * A build's tag is remembered this long after its content is gone. While the daemon is stopped, a pull of it then
 * fails, and does not get upstream's image.
 */
const BUILD_REMEMBERED = 30 * 24 * 60 * 60 * 1000;

interface Kind<Row extends object> {
  table: Pick<Table<Row>, 'table' | 'current' | 'drop'>;
  /** The digest of the content that a row describes. The row is stale once that content is gone. */
  about?(row: Row): string | undefined;
  ofBuild?: boolean;
  /** Whether a row is kept however many records there are. */
  stays?(row: Row): boolean;
}

/**
 * Removes the records of content that has left the store. If records still take more than `RECORDS_SHARE` of the
 * budget, it also removes the oldest: those of the cache first, then those of builds. Records of pushes by hand
 * always stay.
 */
export class StaleRecords {
  private readonly kinds: Kind<object>[];

  constructor(
    private readonly records: DiskRecords,
    private readonly evictor: Evictor,
    catalog: Catalog,
  ) {
    const digest = (row: { digest?: Digest }): Digest | undefined => row.digest;
    const isOver = (row: TagRow): boolean => Boolean(row.removed) || row.time < Date.now() - BUILD_REMEMBERED;
    this.kinds = [
      ...(['cache', 'private'] as const).flatMap((partition) =>
        [catalog.tagRecords.expiring(partition), catalog.manifests[partition], catalog.blobs[partition]].map(
          (table) => ({
            table,
            about: digest,
          }),
        ),
      ),
      { table: catalog.sharedBlobs, about: (row: FactRow) => row.name },
      { table: catalog.compressedLayers, about: digest },
      { table: catalog.sentBlobs, about: digest },
      ...[catalog.grants, catalog.pulled].map((table) => ({ table })),
      // If a pull were forgotten, its image could come back by `docker load` and pass for a build.
      { table: catalog.origins, stays: (row: FactRow) => row.subject === 'pulled' },
      ...[catalog.manifests.local, catalog.blobs.local, catalog.deliveries].map((table) => ({
        table,
        about: digest,
        ofBuild: true,
      })),
      {
        table: catalog.tagRecords.expiring('local'),
        about: (row: TagRow) => (isOver(row) ? row.digest : undefined),
        ofBuild: true,
      },
      ...[catalog.builtRepositories, catalog.published].map((table) => ({ table, ofBuild: true })),
    ] as Kind<object>[];
  }

  get isOverShare(): boolean {
    const { size = 0, maxSize } = this.evictor;
    return size > maxSize && this.records.size > maxSize * RECORDS_SHARE;
  }

  async remove(): Promise<void> {
    await this.evictor.load();
    const ages: Record<'cache' | 'builds', number[]> = { cache: [], builds: [] };
    await this.dropWhere((kind, row, time) => {
      const digest = kind.about?.(row);
      const isGone = isDigest(digest) && !this.evictor.holds(digest);
      if (!isGone && !kind.stays?.(row)) ages[kind.ofBuild ? 'builds' : 'cache'].push(time);
      return isGone;
    });
    if (!this.isOverShare) return;
    // Aims at 80% of the share, so that the next new record doesn't start another round.
    const excess = Math.ceil((this.records.size - 0.8 * RECORDS_SHARE * this.evictor.maxSize) / BLOCK);
    const cutOff = (times: number[], count: number): number =>
      times.sort((a, b) => a - b)[Math.min(count, times.length) - 1] ?? -1;
    const cache = cutOff(ages.cache, excess);
    const builds = Math.min(Date.now() - YOUNG, cutOff(ages.builds, excess - ages.cache.length));
    // A laptop's current build is pinned, and could not be pulled without its records.
    const isPinned = (digest?: string): boolean => isDigest(digest) && this.evictor.isPinned(digest);
    await this.dropWhere((kind, row, time) =>
      kind.ofBuild
        ? time <= builds && !isPinned((row as { digest?: string }).digest)
        : time <= cache && !kind.stays?.(row),
    );
  }

  private async dropWhere(goes: (kind: Kind<object>, row: object, time: number) => boolean): Promise<void> {
    for (const kind of this.kinds) {
      for await (const { value, time } of this.records.dated(kind.table.table)) {
        // The row may have been written anew since it was read.
        const row = await kind.table.current(value as object);
        if (isDeepStrictEqual(row, value) && goes(kind, row!, time)) await kind.table.drop(row!);
      }
    }
    await this.records.count();
  }
}
