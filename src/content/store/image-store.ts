import { LRUCache } from 'lru-cache';
import { ReadWriteLock } from '../../base/async/read-write-lock.js';
import { limits } from '../../base/limits.js';
import { algorithmOf, type Digest, digestOf } from '../../base/oci/digest.js';
import { RegistryError } from '../../base/oci/errors.js';
import { type Descriptor, type Manifest, parseManifest } from '../../base/oci/manifest.js';
import { readAtMost } from '../../base/oci/range.js';
import type { Repository } from '../../base/oci/reference.js';
import type { Backend, StoredContent } from './backend.js';
import { BuildLinks } from './build-links.js';
import type { Catalog } from './catalog.js';
import type { Evictor } from './cleanup/evictor.js';
import type { Scrubber } from './cleanup/scrubber.js';
import type { StagedBlob } from './disk/staged-blob.js';
import { type Partition, PARTITIONS } from './rows.js';

export interface ImageTree {
  /** Parents first. `isWholeImage`: it has a config, and all its blobs are stored. */
  manifests: { digest: Digest; mediaType: string; isWholeImage: boolean }[];
  blobs: Digest[];
  /** Manifests and blobs that are named but not stored. */
  missing: Digest[];
  size: number;
}

export const digestsIn = ({
  manifests,
  blobs,
}: Pick<ImageTree, 'blobs'> & { manifests: { digest: Digest }[] }): Digest[] => [
  ...manifests.map(({ digest }) => digest),
  ...blobs,
];

/** Keeps blobs from eviction, `prune` and `rm`, whether they are stored yet or not. Add one before looking for it. */
export interface Hold {
  add(...digests: Digest[]): void;
  release(): void;
}

/** `touch` runs on every pull of an index, so it reads at most this much of the manifests that the index lists. */
const TOUCH = { manifests: 256, bytes: 1024 * 1024 };

/** Reads and writes the back end's content as manifests and images. It tells the evictor of every use. */
export class ImageStore {
  /**
   * Each push by hand holds this lock shared. The garbage collector holds it exclusively while it decides what
   * pushed content may go.
   */
  readonly pushes = new ReadWriteLock();
  readonly buildLinks: BuildLinks;
  private readonly parsed = new LRUCache<Digest, Manifest>({
    maxSize: 8 * 1024 * 1024,
    // A small buffer keeps Node's whole 8 KiB pool alive, and the parsed objects take about twice the text's size.
    sizeCalculation: ({ bytes }) => bytes.buffer.byteLength + 2 * bytes.length + 512,
  });

  constructor(
    readonly backend: Backend,
    readonly catalog: Catalog,
    /** Both are undefined with `store.registry`, where that registry removes and checks its own content. */
    readonly evictor?: Evictor,
    readonly scrubber?: Scrubber,
  ) {
    this.buildLinks = new BuildLinks(
      catalog,
      (digest, type) => this.manifest(digest, type).catch(unlessInvalid),
      (digest) => evictor?.holds(digest) ?? true,
    );
  }

  hold(): Hold {
    const { evictor } = this;
    let isReleased = false;
    const hold: Hold = {
      add: (...digests) => void (isReleased || evictor?.transfers.add(hold, digests)),
      release() {
        isReleased = true;
        evictor?.transfers.release(hold);
        void evictor?.trim();
      },
    };
    return hold;
  }

  /** Runs a transfer, with a hold that ends when it does. */
  holding<T>(work: (hold: Hold) => Promise<T>): Promise<T> {
    const hold = this.hold();
    return work(hold).finally(() => hold.release());
  }

  /** False while the store is known to hang. Only `Cache` keeps track of that. */
  get usable(): boolean {
    return true;
  }

  async sizeOf(digest: Digest): Promise<number | undefined> {
    const size = await this.backend.sizeOf(digest);
    return this.evictor?.removalOf(digest) ? undefined : size;
  }

  async has(digest: Digest): Promise<boolean> {
    return (await this.sizeOf(digest)) !== undefined;
  }

  async hasAll(digests: Digest[]): Promise<boolean> {
    return (await Promise.all(digests.map((digest) => this.has(digest)))).every(Boolean);
  }

  /** Opens a blob for a client. That counts as a use, and has the scrubber check the blob afterwards. */
  async open(digest: Digest): Promise<StoredContent | undefined> {
    const { evictor, scrubber } = this;
    evictor?.used(digest);
    if (this.usable) await scrubber?.beforeServing(digest);
    const content = await this.backend.open(digest);
    const close = (): Promise<void> => {
      if (this.usable) scrubber?.served(digest);
      return content!.close();
    };
    return content && { ...content, close };
  }

  async add(staged: StagedBlob, digest: Digest): Promise<void> {
    this.evictor?.used(digest);
    await this.evictor?.removalOf(digest);
    await this.backend.add(staged, digest);
    this.evictor?.added(digest, staged.size);
  }

  /** Stores a stream, and gives its digest. With `expected`, it throws if the bytes have another. */
  async addStream(chunks: AsyncIterable<Buffer> | Buffer[], expected?: Digest): Promise<Digest> {
    const staged = await this.backend.stage();
    try {
      await staged.writeAll(chunks);
      const digest = expected ?? staged.sha256();
      await this.add(staged, digest);
      return digest;
    } finally {
      await staged.close();
    }
  }

  async addBytes(bytes: Buffer, digest = digestOf(bytes)): Promise<void> {
    if (!(await this.has(digest)) || !(await this.bytes(digest, Infinity)))
      await this.addStream([bytes], digest);
  }

  /** Reads a small blob whole, such as a manifest or a config. One that is damaged is removed, and counts as absent. */
  async bytes(digest: Digest, limit: number): Promise<Buffer | undefined> {
    const content = await this.backend.open(digest);
    if (!content) return undefined;
    const tooLarge = (): Promise<never> =>
      Promise.reject(new RegistryError(413, 'SIZE_INVALID', `${digest} is over the limit of ${limit} bytes`));
    const bytes = await (
      content.size > limit ? tooLarge() : readAtMost(content.read(), limit, digest)
    ).finally(() => content.close());
    if (digestOf(bytes, algorithmOf(digest)) === digest) return bytes;
    await this.evictor?.remove(digest);
    return undefined;
  }

  async manifest(digest: Digest, mediaType?: string): Promise<Manifest | undefined> {
    const known = this.parsed.get(digest);
    if (known && (!mediaType || known.mediaType === mediaType)) return known;
    const bytes = await this.bytes(digest, limits.manifestBytes);
    const manifest = bytes && parseManifest(bytes, mediaType, algorithmOf(digest));
    this.parsed.set(digest, manifest);
    return manifest;
  }

  /** As `manifest`, but only if its file is still stored. The cache of parsed manifests may outlive an eviction. */
  async storedManifest(digest: Digest, mediaType?: string): Promise<Manifest | undefined> {
    return this.evictor && !(await this.has(digest)) ? undefined : this.manifest(digest, mediaType);
  }

  /** A manifest, if the catalog links it to this repository under one of these partitions. */
  async linkedManifest(
    { name }: Repository,
    digest: Digest,
    partitions: readonly Partition[] = PARTITIONS,
  ): Promise<Manifest | undefined> {
    for (const partition of partitions) {
      const row = await this.catalog.manifests[partition].get(name, digest);
      if (row) return this.storedManifest(digest, row.mediaType);
    }
    return undefined;
  }

  /** Whether the catalog links a blob to this repository under this partition. */
  async linksBlob({ name }: Repository, digest: Digest, partition: Partition): Promise<boolean> {
    return partition === 'local'
      ? this.buildLinks.hasBlob(name, digest)
      : Boolean(await this.catalog.blobs[partition].get(name, digest));
  }

  /**
   * Lists all the manifests and blobs under a manifest, each once. It holds one manifest at a time in memory. With
   * `bounded`, it throws for an image that is over the limits.
   */
  async tree(root: Manifest, { bounded = true } = {}): Promise<ImageTree> {
    const seen = new Set<Digest>();
    const tree: ImageTree = { manifests: [], blobs: [], missing: [], size: 0 };
    const absent = new Set<Digest>();
    const waiting: (Descriptor & { depth: number })[] = [];
    const isNew = ({ digest }: { digest: Digest }): boolean => !seen.has(digest) && Boolean(seen.add(digest));
    const addBlob = async (digest: Digest, required: boolean): Promise<void> => {
      const size = await this.sizeOf(digest);
      if (size !== undefined) tree.blobs.push(digest);
      else if (required) absent.add(digest);
      tree.size += size ?? 0;
    };
    const visit = async (
      { digest, mediaType, bytes, config, blobs, foreignLayers, children }: Manifest,
      depth: number,
    ): Promise<void> => {
      if (bounded && depth > limits.indexDepth)
        throw overLimit(`indexes are nested more than ${limits.indexDepth} deep`);
      if (bounded && waiting.length + children.length > limits.manifestsInImage)
        throw overLimit(`it lists more than ${limits.manifestsInImage} manifests in all`);
      for (const blob of blobs.filter(isNew)) await addBlob(blob.digest, true);
      for (const layer of foreignLayers.filter(isNew)) await addBlob(layer.digest, false);
      tree.manifests.push({
        digest,
        mediaType,
        isWholeImage: Boolean(config) && !blobs.some((blob) => absent.has(blob.digest)),
      });
      tree.size += bytes.length;
      for (const child of children)
        if (!queued.has(child.digest) && queued.add(child.digest))
          waiting.push({ ...child, depth: depth + 1 });
    };
    // This is kept apart from `seen`, because one manifest may name as a layer what another lists as a manifest.
    const queued = new Set([root.digest]);
    seen.add(root.digest);
    await visit(root, 0);
    for (const { digest, mediaType, depth } of waiting) {
      const child = await this.storedManifest(digest, mediaType).catch(unlessInvalid);
      if (child) await visit(child, depth);
      if (isNew({ digest }) && !child) await addBlob(digest, true);
    }
    return { ...tree, missing: [...absent] };
  }

  /** The images under a manifest that are stored whole. Attestations are left out. */
  async runnableIn(root: Manifest, tree?: ImageTree): Promise<ImageTree['manifests']> {
    const attestations = root.children
      .filter(({ platform }) => platform?.os === 'unknown')
      .map(({ digest }) => digest);
    const { manifests } = tree ?? (await this.tree(root));
    return manifests.filter(({ digest, isWholeImage }) => isWholeImage && !attestations.includes(digest));
  }

  /**
   * Marks a whole image as used, since a client that has the layers already asks only for the manifest. The manifest
   * is marked first, so that it is evicted before the layers that it needs.
   */
  async touch(root: Manifest): Promise<void> {
    const { evictor } = this;
    if (!evictor) return;
    const manifests = new Map([[root.digest, root]]);
    let budget = TOUCH.bytes;
    for (const manifest of manifests.values()) {
      evictor.used(manifest.digest);
      for (const { digest } of [...manifest.blobs, ...manifest.foreignLayers]) evictor.used(digest);
      for (const { digest, mediaType, size } of manifest.children) {
        if (!evictor.holds(digest) || manifests.has(digest)) continue;
        evictor.used(digest);
        if (manifests.size > TOUCH.manifests || (budget -= evictor.sizeOf(digest) ?? size) < 0) continue;
        const child = await this.manifest(digest, mediaType).catch(unlessInvalid);
        if (child) manifests.set(digest, child);
      }
    }
  }
}

const overLimit = (cause: string): RegistryError => new RegistryError(400, 'MANIFEST_INVALID', cause);

/** Ignores the error for content that is no manifest, since an index may list other things. */
export function unlessInvalid(error: unknown): undefined {
  if (error instanceof RegistryError && error.status < 500) return undefined;
  throw error;
}
