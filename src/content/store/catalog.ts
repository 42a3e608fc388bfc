import type { Digest } from '../../base/oci/digest.js';
import type { Records } from './backend.js';
import {
  type BlobRow,
  type BuildListRow,
  type DeliveryRow,
  type FactRow,
  keyOfReplaced,
  type LaptopTagRow,
  type LinkRow,
  type ManifestRow,
  type OriginRow,
  type Partition,
  PARTITIONS,
  type ReplacedBuildRow,
  type SentBlobRow,
  type TagRow,
} from './rows.js';
import { Table } from './table.js';
import { TagRecords } from './tag-records.js';

const byPartition = <T>(make: (partition: Partition) => T): Record<Partition, T> =>
  Object.fromEntries(PARTITIONS.map((name) => [name, make(name)])) as Record<Partition, T>;

/** Everything the store records about its content. These names are the stored format. */
export class Catalog {
  /** They are changed only through `tagRecords`. */
  readonly tags: Record<Partition, Pick<Table<TagRow>, 'get' | 'list' | 'all'>>;
  readonly tagRecords: TagRecords;
  readonly manifests: Record<Partition, Table<ManifestRow>>;
  readonly blobs: Record<Partition, Table<BlobRow>>;
  readonly deliveries: Table<DeliveryRow>;
  /** `subject` is a repository that has had a local build. `name` is empty. */
  readonly builtRepositories: Table<FactRow>;
  /** `name` is the digest of a blob that was fetched without any client's credentials. `subject` is empty. */
  readonly sharedBlobs: Table<FactRow>;
  /** Upstream let the credentials whose keyed hash is `name` pull from the repository `subject`. */
  readonly grants: Table<FactRow>;
  /** This machine published the image with the id `name` to the repository `subject`, where it got `digest`. */
  readonly published: Table<FactRow>;
  readonly origins: Table<OriginRow>;
  /** Written only by earlier releases, and kept here so that its rows are cleaned up. */
  readonly pulled: Table<FactRow>;
  /**
   * For the uncompressed layer `name`, `digest` is the blob that the daemon has pushed or pulled. `subject` is
   * empty.
   */
  readonly compressedLayers: Table<FactRow>;

  readonly laptopTags: Table<LaptopTagRow>;
  readonly replacedBuilds: Table<ReplacedBuildRow>;
  readonly buildLists: Table<BuildListRow>;
  readonly sentBlobs: Table<SentBlobRow>;
  readonly links: Table<LinkRow>;

  constructor(records: Records) {
    const partitioned = <Row extends { repository: string }>(
      kind: string,
      nameOf: (row: Row) => string,
    ): Record<Partition, Table<Row>> =>
      byPartition(
        (name) =>
          new Table(records, `${name}-${kind}`, (row) => [row.repository, nameOf(row)], name === 'pushed'),
      );
    const facts = (table: string): Table<FactRow> =>
      new Table(records, table, (row) => [row.subject, row.name]);

    this.tagRecords = new TagRecords((this.tags = partitioned<TagRow>('tags', (row) => row.tag)));
    this.manifests = partitioned<ManifestRow>('manifests', (row) => row.digest);
    this.blobs = partitioned<BlobRow>('blobs', (row) => row.digest);
    this.deliveries = new Table(records, 'deliveries', (row) => [row.imageId, row.method]);
    this.builtRepositories = facts('built-repositories');
    this.sharedBlobs = facts('shared-blobs');
    this.grants = facts('grants');
    this.published = facts('published');
    this.origins = facts('origins');
    this.pulled = facts('pulled');
    this.compressedLayers = facts('compressed-layers');
    this.laptopTags = new Table(records, 'laptop-tags', (row) => [row.user, row.image], true);
    this.replacedBuilds = new Table(records, 'replaced-builds', (row) => [row.user, keyOfReplaced(row)]);
    this.buildLists = new Table(records, 'build-lists', (row) => [row.user, '']);
    this.sentBlobs = new Table(records, 'sent-blobs', (row) => ['', row.digest]);
    this.links = new Table(records, 'links', (row) => [row.user, '']);
  }

  /** Content that was pushed by hand, and so has no other copy. */
  async *pins(): AsyncGenerator<Digest> {
    for await (const { digest } of this.manifests.pushed.list()) yield digest;
    for await (const { digest } of this.blobs.pushed.list()) yield digest;
  }
}
