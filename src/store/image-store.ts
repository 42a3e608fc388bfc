import { LRUCache } from 'lru-cache';
import { limits } from '../config/limits.js';
import { algorithmOf, type Digest, digestOf } from '../oci/digest.js';
import { RegistryError } from '../oci/errors.js';
import { type Manifest, parseManifest } from '../oci/manifest.js';
import { readAtMost } from '../oci/range.js';
import type { Catalog } from './catalog.js';
import type { Evictor } from './evictor.js';
import type { StagedBlob } from './staged-blob.js';
import type { Content, Store } from './store.js';

export interface ImageTree {
  /** Parents first. */
  manifests: Manifest[];
  blobs: Digest[];
  /** Manifests and blobs that are named but not stored. */
  missing: Digest[];
  size: number;
}

/** The store's content seen as images, with every use reported to the evictor. */
export class ImageStore {
  private readonly parsed = new LRUCache<Digest, Manifest>({
    maxSize: 8 * 1024 * 1024,
    sizeCalculation: ({ bytes }) => bytes.length + 512,
  });

  constructor(
    readonly backend: Store,
    readonly catalog: Catalog,
    /** Absent where a registry keeps the content, and decides for how long. */
    readonly evictor?: Evictor,
  ) {}

  async has(digest: Digest): Promise<boolean> {
    return (await this.backend.sizeOf(digest)) !== undefined;
  }

  async hasAll(digests: Digest[]): Promise<boolean> {
    return (await Promise.all(digests.map((digest) => this.has(digest)))).every(Boolean);
  }

  open(digest: Digest): Promise<(Content & { size: number }) | undefined> {
    this.evictor?.used(digest);
    return this.backend.open(digest);
  }

  async add(staged: StagedBlob, digest: Digest): Promise<void> {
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
    if ((await this.backend.sizeOf(digest)) !== bytes.length) await this.addStream([bytes], digest);
  }

  /** Reads something small, if it is there and undamaged. */
  async bytes(digest: Digest, limit: number): Promise<Buffer | undefined> {
    const content = await this.backend.open(digest);
    if (!content) return undefined;
    const bytes = await readAtMost(content.read(), limit, digest).finally(() => content.close());
    if (digestOf(bytes, algorithmOf(digest)) === digest) return bytes;
    await this.evictor?.backend.remove(digest);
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

  /** Everything under a manifest, each part once. */
  async tree(root: Manifest): Promise<ImageTree> {
    const tree: ImageTree = { manifests: [], blobs: [], missing: [], size: 0 };
    const seen = new Set<Digest>();
    const isNew = ({ digest }: { digest: Digest }): boolean => !seen.has(digest) && Boolean(seen.add(digest));
    const visit = async (manifest: Manifest, depth: number): Promise<void> => {
      if (depth > limits.indexDepth) {
        throw new RegistryError(
          400,
          'MANIFEST_INVALID',
          `indexes are nested more than ${limits.indexDepth} deep`,
        );
      }
      tree.manifests.push(manifest);
      tree.size += manifest.bytes.length;
      for (const { digest } of manifest.blobs.filter(isNew)) {
        const size = await this.backend.sizeOf(digest);
        (size === undefined ? tree.missing : tree.blobs).push(digest);
        tree.size += size ?? 0;
      }
      for (const { digest, mediaType } of manifest.children.filter(isNew)) {
        const child = await this.storedManifest(digest, mediaType).catch(unlessInvalid);
        if (child) await visit(child, depth + 1);
        else tree.missing.push(digest);
      }
    };
    await visit(root, 0);
    return tree;
  }

  /**
   * Counts a whole image as used, even if the client has its layers and asks for none.
   * Top down, so that eviction takes a manifest before the layers that it needs.
   */
  async touch(root: Manifest): Promise<void> {
    if (!this.evictor) return;
    const manifests = new Set([root]);
    for (const manifest of manifests) {
      this.evictor.used(manifest.digest);
      for (const { digest } of manifest.blobs) this.evictor.used(digest);
      for (const { digest, mediaType } of manifest.children) {
        if (manifests.size > 256 || !this.evictor.holds(digest)) continue;
        const child = await this.manifest(digest, mediaType).catch(unlessInvalid);
        if (child) manifests.add(child);
      }
    }
  }
}

/** An index may name things that are no manifests. */
function unlessInvalid(error: unknown): undefined {
  if (error instanceof RegistryError && error.status < 500) return undefined;
  throw error;
}
