import { LRUCache } from 'lru-cache';
import { ReadWriteLock } from '../async/read-write-lock.js';
import { limits } from '../config/limits.js';
import { algorithmOf, type Digest, digestOf } from '../oci/digest.js';
import { RegistryError } from '../oci/errors.js';
import { type Descriptor, type Manifest, parseManifest } from '../oci/manifest.js';
import { readAtMost } from '../oci/range.js';
import type { Repository } from '../oci/reference.js';
import { type Catalog, type Origin, ORIGINS } from './catalog.js';
import type { Evictor } from './evictor.js';
import type { Scrubber } from './scrubber.js';
import type { StagedBlob } from './staged-blob.js';
import type { Store, StoredContent } from './store.js';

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

/** A pull of an index must stay cheap, so `touch` looks into this much of what it lists. */
const TOUCH = { manifests: 256, bytes: 1024 * 1024 };

/** The store's content seen as images, with every use reported to the evictor. */
export class ImageStore {
  /** Pushes by hand share it. Whoever lets go of pushed content holds it alone. */
  readonly pushes = new ReadWriteLock();
  private readonly parsed = new LRUCache<Digest, Manifest>({
    maxSize: 8 * 1024 * 1024,
    // A small buffer keeps its whole slab alive, and what was parsed is about twice the text.
    sizeCalculation: ({ bytes }) => bytes.buffer.byteLength + 2 * bytes.length + 512,
  });

  constructor(
    readonly backend: Store,
    readonly catalog: Catalog,
    /** These two are absent where a registry keeps the content, and decides for how long. */
    readonly evictor?: Evictor,
    readonly scrubber?: Scrubber,
  ) {}

  /** False while it is known not to answer. */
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

  /** For serving. */
  async open(digest: Digest): Promise<StoredContent | undefined> {
    const { evictor, scrubber } = this;
    evictor?.used(digest);
    if (this.usable) await scrubber?.beforeServing(digest);
    const content = await this.backend.open(digest);
    const close = (): Promise<void> => {
      if (this.usable) scrubber?.served(digest).catch(() => undefined);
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

  /** Stores a stream under the digest it should have, or else under the one it has. */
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

  /** Reads something small, if it is there and undamaged. */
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

  /** A manifest that a client may be given: parsed ones outlive their files. */
  async storedManifest(digest: Digest, mediaType?: string): Promise<Manifest | undefined> {
    return this.evictor && !(await this.has(digest)) ? undefined : this.manifest(digest, mediaType);
  }

  /** A manifest that came to this repository in one of these ways. */
  async linkedManifest(
    { name }: Repository,
    digest: Digest,
    origins: readonly Origin[] = ORIGINS,
  ): Promise<Manifest | undefined> {
    for (const origin of origins) {
      const row = await this.catalog.manifests[origin].get(name, digest);
      if (row) return this.storedManifest(digest, row.mediaType);
    }
    return undefined;
  }

  /**
   * Everything under a manifest, each part once, through every kind of reference. Whatever decides what is live
   * uses this. One manifest at a time is held in memory.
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
    // Not `seen`: what one manifest names as a layer, another may list as a manifest.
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

  /**
   * Counts a whole image as used, even if the client has its layers and asks for none.
   * Top down, so that eviction takes a manifest before the layers that it needs.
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

/** An index may name things that are no manifests. */
export function unlessInvalid(error: unknown): undefined {
  if (error instanceof RegistryError && error.status < 500) return undefined;
  throw error;
}
