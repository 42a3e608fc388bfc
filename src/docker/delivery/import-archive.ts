import type { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { lazy } from '../../base/async/lazy.js';
import { orUndefined } from '../../base/errors.js';
import { limits } from '../../base/limits.js';
import { type Digest, digestOf } from '../../base/oci/digest.js';
import {
  composeManifest,
  diffIdsOf,
  type Manifest,
  OCI_CONFIG,
  OCI_LAYER,
  parseManifest,
} from '../../base/oci/manifest.js';
import { readAtMost } from '../../base/oci/range.js';
import type { Hold, ImageStore } from '../../content/store/image-store.js';

// Delivery by export: reads the archive from `docker save` into the store, in the layouts of Docker 20.10, Podman
// and OCI. Entries are stored by their digest, and the image is found by its id. So no name in the archive is used
// as a path, and links are ignored.

const tar = lazy<typeof import('tar-stream')>('tar-stream');

/** Entries up to this size wait in memory until we know whether the image needs them. */
const SMALL = 64 * 1024;
const MOST_IN_MEMORY = 16 * 1024 * 1024;

export interface ArchiveRequest {
  id: Digest;
  diffIds: Digest[];
  open(): Promise<Readable>;
  progress(bytes: number): void;
  hold: Hold;
}

function digestInName(name: string): Digest | undefined {
  const hex = /(?:^|\/)([0-9a-f]{64})(?:\.json|\.tar)?$/.exec(name)?.[1];
  return hex ? `sha256:${hex}` : undefined;
}

class ArchiveReader {
  private readonly small = new Map<Digest, Buffer>();
  private smallBytes = 0;
  /** Set if an entry was skipped because a stored layer has the same size. */
  guessed = false;

  constructor(
    private readonly store: ImageStore,
    private readonly request: ArchiveRequest,
    private readonly storedLayerSizes: Set<number | undefined>,
  ) {}

  async read(): Promise<void> {
    const entries = tar().extract();
    const source = await this.request.open();
    let [bytes, isWhole] = [0, false];
    const feeding = pipeline(source, entries);
    source.on('data', (chunk: Buffer) => this.request.progress((bytes += chunk.length)));
    const consume = async (): Promise<void> => {
      for await (const entry of entries) {
        const { type, name, size = 0 } = entry.header;
        if (type === 'file') await this.take(name, size, entry as AsyncIterable<Buffer> & { resume(): void });
        else entry.resume();
        if (!(isWhole = await this.isWhole())) continue;
        source.destroy();
        return;
      }
    };
    // Both are awaited even if one fails, or a half-written file would be left behind.
    const [stored, fed] = await Promise.allSettled([consume(), feeding]);
    for (const outcome of isWhole ? [] : [stored, fed])
      if (outcome.status === 'rejected') throw outcome.reason;
  }

  /**
   * Whether the store has the config and all its layers, so that the rest of the archive can be skipped. It is false
   * on the containerd store, whose ids name no config.
   */
  private async isWhole(): Promise<boolean> {
    const config = this.small.get(this.request.id);
    const diffIds = config && diffIdsOf(config);
    return diffIds !== undefined && this.hasAll(diffIds);
  }

  private async hasAll(digests: Digest[]): Promise<boolean> {
    for (const digest of digests)
      if (!this.small.has(digest) && !(await this.store.has(digest))) return false;
    return true;
  }

  private async take(
    name: string,
    size: number,
    entry: AsyncIterable<Buffer> & { resume(): void },
  ): Promise<void> {
    const named = digestInName(name);
    if (named) this.request.hold.add(named);
    const isSmall = size <= SMALL && this.smallBytes < MOST_IN_MEMORY;
    if (named ? !isSmall && (await this.store.has(named)) : !name.endsWith('layer.tar'))
      return void entry.resume();
    if (isSmall) {
      const bytes = await readAtMost(entry, SMALL, name);
      this.small.set(digestOf(bytes), bytes);
      this.smallBytes += size;
    } else if (!named && this.storedLayerSizes.has(size)) {
      // Docker 20.10 does not name a layer by its digest. An entry with the size of a stored layer is almost always
      // that layer. If not, `importArchive` reads the archive again.
      this.guessed = true;
      entry.resume();
    } else {
      await this.store.addStream(entry, named);
    }
  }

  private async keep(digest: Digest): Promise<void> {
    const bytes = this.small.get(digest);
    this.small.delete(digest);
    if (bytes) await this.store.addBytes(bytes, digest);
  }

  /** The manifest or index that the id names; or, where the id names a config, a manifest made for it. */
  async assemble(): Promise<Manifest> {
    const { id } = this.request;
    await this.keep(id);
    const root = await this.store.bytes(id, limits.imageConfigBytes);
    if (!root) throw new Error(`the archive does not hold ${id}`);
    const diffIds = diffIdsOf(root);
    if (!diffIds) return this.keepTree((await this.store.manifest(id))!);
    // Podman's OCI archive has the layers compressed, and a manifest that names them.
    const own = (await this.hasAll(diffIds)) ? undefined : this.manifestWithConfig(id);
    if (own) return this.keep(own.digest).then(() => this.keepTree(own));
    const layers = [];
    for (const digest of diffIds) {
      await this.keep(digest);
      const size = await this.store.sizeOf(digest);
      if (size === undefined) throw new Error(`the archive does not hold the layer ${digest}`);
      layers.push({ mediaType: OCI_LAYER, digest, size });
    }
    const manifest = composeManifest({ mediaType: OCI_CONFIG, digest: id, size: root.length }, layers);
    this.request.hold.add(manifest.digest);
    await this.store.addBytes(manifest.bytes);
    return manifest;
  }

  private manifestWithConfig(id: Digest): Manifest | undefined {
    return [...this.small.values()]
      .map((bytes) => orUndefined(() => parseManifest(bytes)))
      .find((manifest) => manifest?.config?.digest === id);
  }

  private async keepTree(root: Manifest): Promise<Manifest> {
    for (;;) {
      const waiting = (await this.store.tree(root)).missing.filter((digest) => this.small.has(digest));
      if (waiting.length === 0) return root;
      await Promise.all(waiting.map((digest) => this.keep(digest)));
    }
  }
}

/** Streams an image's archive into the store, writing no blob that is there already. */
export async function importArchive(store: ImageStore, request: ArchiveRequest): Promise<Manifest> {
  request.hold.add(request.id, ...request.diffIds);
  const sizes = await Promise.all(request.diffIds.map((digest) => store.sizeOf(digest)));
  let reader = new ArchiveReader(store, request, new Set(sizes));
  await reader.read();
  try {
    return await reader.assemble();
  } catch (error) {
    if (!reader.guessed) throw error;
  }
  reader = new ArchiveReader(store, request, new Set());
  await reader.read();
  return reader.assemble();
}
