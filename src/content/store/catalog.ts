import type { Digest } from '../../base/oci/digest.js';
import type { Records } from './backend.js';
import { Table } from './table.js';

/**
 * The records are kept apart by how their content came, which decides who may read it. `local`: from the daemon. `pushed`: by a
 * client's push. `cache`: from upstream, for everyone. `private`: from upstream, with a client's own credentials.
 * Each partition has its own tables, so no client's write can touch a local build.
 */
export const PARTITIONS = ['local', 'pushed', 'cache', 'private'] as const;
export type Partition = (typeof PARTITIONS)[number];

/** How a daemon got an image. */
export type ImageOrigin = 'built' | 'loaded' | 'pulled' | 'unknown';

export interface TagRow {
  repository: string;
  tag: string;
  digest: Digest;
  /** When the tag came to point here. */
  time: number;
  /** The daemon's id of a local build. */
  imageId?: Digest;
  /** The daemon has since said that it lacks the tag. */
  removed?: boolean;
  /** The daemon's image was not delivered. This is the digest under which upstream has the same image. */
  copied?: boolean;
  /** The user whose laptop supplies the tag. */
  user?: string;
  /** Why that laptop's newest build was not taken. */
  problem?: string;
}

/** The digest that a local tag's record gets while its newest build is not in the store. */
export const UNDELIVERED: Digest = `sha256:${'0'.repeat(64)}`;

/**
 * The time for the record of a build that its daemon has just been seen to hold. While the daemon can't be asked, the
 * newer of a build and a push by hand wins, so the time is renewed after such a push.
 */
export function timeOfBuild(digest: Digest, before?: TagRow, pushed?: TagRow): number {
  const earliest = (pushed?.time ?? 0) + 1;
  const isUnchanged = before?.digest === digest && !before.removed && before.time >= earliest;
  return isUnchanged ? before.time : Math.max(Date.now(), earliest);
}

/** A build that a laptop has sent, or is sending. */
export interface LaptopBuild {
  /** The laptop's name for the image. */
  id: string;
  digest: Digest;
  built: number;
  platforms: string[];
  /** Manifests have a `mediaType`, and blobs have none. */
  content: { digest: Digest; size: number; mediaType?: string }[];
}

/** The builds that one of a user's tags needs. They have no other copy here, so they are never evicted. */
export interface LaptopTagRow {
  user: string;
  image: string;
  current?: LaptopBuild;
  incoming?: LaptopBuild;
}

export const contentOfBuilds = (...builds: (LaptopBuild | undefined)[]): LaptopBuild['content'] =>
  builds.flatMap((build) => build?.content ?? []);

export interface ReplacedBuildRow {
  user: string;
  image: string;
  build: LaptopBuild;
  /** When it was replaced. */
  time: number;
}

/** A user's latest link, by which any replica finds the one that holds it. */
export interface LinkRow {
  user: string;
  id: string;
  /** The laptop's `connect.since`. One with an earlier value is refused. */
  since: number;
  holder: { instance: string; urls: string[] };
  /** Set once the link has ended. The laptop is waited for until `returnsBy`. */
  away?: { since: number; returnsBy: number };
}

export interface BlobRow {
  repository: string;
  digest: Digest;
}

export interface ManifestRow extends BlobRow {
  mediaType: string;
  /** The daemon's id of a local build. */
  imageId?: Digest;
  /** It was pushed by hand, and its tag has been pushed over since. */
  replaced?: boolean;
}

export interface DeliveryRow {
  imageId: Digest;
  /**
   * In a `compressed push`, the daemon was told that we lack the layers which we hold uncompressed, so it sent them
   * gzipped.
   */
  method: 'push' | 'export' | 'compressed push';
  /**
   * Which platforms of a multi-platform image the daemon had. Pulling one more keeps the image's id, but needs a new
   * delivery.
   */
  parts: string;
  /** What a tag of this image resolves to. */
  digest: Digest;
  manifests: { digest: Digest; mediaType: string }[];
  blobs: Digest[];
}

/** A row of the tables below that only note a fact. Each table's comment says what `subject` and `name` hold. */
export interface FactRow {
  subject: string;
  name: string;
  digest?: Digest;
}

function byPartition<T>(make: (partition: Partition) => T): Record<Partition, T> {
  return Object.fromEntries(PARTITIONS.map((partition) => [partition, make(partition)])) as Record<
    Partition,
    T
  >;
}

/** Everything the store records about its content. These names and rows are the stored format. */
export class Catalog {
  readonly tags: Record<Partition, Table<TagRow>>;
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
  /** `subject` is the `ImageOrigin` of the image with the id `name`. */
  readonly origins: Table<FactRow>;
  /** Written only by earlier releases, and kept here so that its rows are cleaned up. */
  readonly pulled: Table<FactRow>;
  /**
   * For the uncompressed layer `name`, `digest` is the blob that the daemon has pushed or pulled. `subject` is
   * empty.
   */
  readonly compressedLayers: Table<FactRow>;

  readonly laptopTags: Table<LaptopTagRow>;
  readonly replacedBuilds: Table<ReplacedBuildRow>;
  /** For each blob that a laptop has sent, a repository in which it can be read. */
  readonly sentBlobs: Table<BlobRow>;
  readonly links: Table<LinkRow>;

  constructor(records: Records) {
    const links = <Row extends BlobRow>(kind: string): Record<Partition, Table<Row>> =>
      byPartition(
        (partition) =>
          new Table<Row>(
            records,
            `${partition}-${kind}`,
            (row) => [row.repository, row.digest],
            partition === 'pushed',
          ),
      );
    const facts = (table: string): Table<FactRow> =>
      new Table(records, table, (row) => [row.subject, row.name]);
    this.tags = byPartition(
      (partition) =>
        new Table<TagRow>(
          records,
          `${partition}-tags`,
          (row) => [row.repository, row.tag],
          partition === 'pushed',
        ),
    );
    this.manifests = links<ManifestRow>('manifests');
    this.blobs = links<BlobRow>('blobs');
    this.deliveries = new Table(records, 'deliveries', (row) => [row.imageId, row.method]);
    this.builtRepositories = facts('built-repositories');
    this.sharedBlobs = facts('shared-blobs');
    this.grants = facts('grants');
    this.published = facts('published');
    this.origins = facts('origins');
    this.pulled = facts('pulled');
    this.compressedLayers = facts('compressed-layers');
    this.laptopTags = new Table(records, 'laptop-tags', (row) => [row.user, row.image], true);
    this.replacedBuilds = new Table(records, 'replaced-builds', (row) => [
      row.user,
      `${row.image}@${row.build.digest}`,
    ]);
    this.sentBlobs = new Table(records, 'sent-blobs', (row) => ['', row.digest]);
    this.links = new Table(records, 'links', (row) => [row.user, '']);
  }

  /** Points a tag at a digest, keeping its time if it points there already. */
  async setTag(partition: Partition, row: Omit<TagRow, 'time'>): Promise<void> {
    const current = await this.tags[partition].get(row.repository, row.tag);
    if (current?.digest !== row.digest || current.imageId !== row.imageId) {
      await this.tags[partition].put({ ...row, time: Date.now() });
    }
  }

  /** The content of laptops' current builds, and of those on their way. */
  async *laptopPins(): AsyncGenerator<Digest> {
    for await (const { current, incoming } of this.laptopTags.list())
      yield* contentOfBuilds(current, incoming).map(({ digest }) => digest);
  }

  /** Content that was pushed by hand or sent by a laptop, and so has no other copy. */
  async *pins(): AsyncGenerator<Digest> {
    yield* this.laptopPins();
    for await (const { digest } of this.manifests.pushed.list()) yield digest;
    for await (const { digest } of this.blobs.pushed.list()) yield digest;
  }
}
