import type { Digest } from '../oci/digest.js';
import type { Records } from './store.js';
import { Table } from './table.js';

/**
 * How content came to a repository, which decides who may read it:
 * from the daemon, by a client's push, from upstream for everyone, or with a client's own credentials.
 * Each has tables of its own, so no client's write can touch a local build.
 */
export const ORIGINS = ['local', 'pushed', 'cache', 'private'] as const;
export type Origin = (typeof ORIGINS)[number];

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
  /** The digest is upstream's own for the daemon's image, which was not delivered. */
  copied?: boolean;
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
  /** In a `compressed push`, the daemon was kept from naming layers that we hold uncompressed. */
  method: 'push' | 'export' | 'compressed push';
  /** Which parts of a multi-platform image the daemon had. Pulling another keeps the id. */
  parts: string;
  /** What a tag of this image resolves to. */
  digest: Digest;
  manifests: { digest: Digest; mediaType: string }[];
  blobs: Digest[];
}

/** Something known to be true of a subject, with an optional digest. */
export interface FactRow {
  subject: string;
  name: string;
  digest?: Digest;
}

function byOrigin<T>(make: (origin: Origin) => T): Record<Origin, T> {
  return Object.fromEntries(ORIGINS.map((origin) => [origin, make(origin)])) as Record<Origin, T>;
}

/** Everything the store records about its content. These names and rows are the stored format. */
export class Catalog {
  readonly tags: Record<Origin, Table<TagRow>>;
  readonly manifests: Record<Origin, Table<ManifestRow>>;
  readonly blobs: Record<Origin, Table<BlobRow>>;
  readonly deliveries: Table<DeliveryRow>;
  /** Repository, '': it has had a local build. */
  readonly builtRepositories: Table<FactRow>;
  /** '', digest: the blob was fetched without any client's credentials. */
  readonly sharedBlobs: Table<FactRow>;
  /** Repository, a keyed hash of a client's credentials: upstream let them pull. */
  readonly grants: Table<FactRow>;
  /** Repository, image id: this machine published it, as this digest. */
  readonly published: Table<FactRow>;
  /** `built` or `pulled`, image id: how the daemon came by the image. */
  readonly origins: Table<FactRow>;
  /** Repository, image id: the image came from upstream. No longer written. */
  readonly pulled: Table<FactRow>;
  /** '', the digest of an uncompressed layer: the blob that the daemon knows for it. */
  readonly compressedLayers: Table<FactRow>;

  constructor(records: Records) {
    const links = <Row extends BlobRow>(kind: string): Record<Origin, Table<Row>> =>
      byOrigin(
        (origin) =>
          new Table<Row>(
            records,
            `${origin}-${kind}`,
            (row) => [row.repository, row.digest],
            origin === 'pushed',
          ),
      );
    const facts = (table: string): Table<FactRow> =>
      new Table(records, table, (row) => [row.subject, row.name]);
    this.tags = byOrigin(
      (origin) =>
        new Table<TagRow>(records, `${origin}-tags`, (row) => [row.repository, row.tag], origin === 'pushed'),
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
  }

  /** Points a tag at a digest, keeping its time if it points there already. */
  async setTag(origin: Origin, row: Omit<TagRow, 'time'>): Promise<void> {
    const current = await this.tags[origin].get(row.repository, row.tag);
    if (current?.digest !== row.digest || current.imageId !== row.imageId) {
      await this.tags[origin].put({ ...row, time: Date.now() });
    }
  }

  /** Content that was pushed by hand, and so has no other copy. */
  async *pins(): AsyncGenerator<Digest> {
    for await (const { digest } of this.manifests.pushed.list()) yield digest;
    for await (const { digest } of this.blobs.pushed.list()) yield digest;
  }
}
