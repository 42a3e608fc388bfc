import { LRUCache } from 'lru-cache';
import { limits } from '../../../base/limits.js';
import type { Digest } from '../../../base/oci/digest.js';
import type { Manifest } from '../../../base/oci/manifest.js';
import { digestsIn, type ImageStore, type ImageTree, unlessInvalid } from '../image-store.js';
import type { BuildHistory } from './build-history.js';
import type { Build } from './builds.js';

export interface StoredBuild {
  root: Manifest;
  tree: ImageTree;
}

/** Bytes on disk. A layer counts once, for the first of these that has it. */
export interface StoreUsage {
  size: number;
  maxSize: number;
  currentBuilds: number;
  earlierBuilds: number;
}

/** Says which of the builds in the history the store still has, and what they consist of. */
export class StoredBuilds {
  /** By a delivered digest. The evictor asks for these whenever a full store gets another blob. */
  private readonly contents = new LRUCache<Digest, Digest[]>({ max: 2000 });

  constructor(
    private readonly history: BuildHistory,
    private readonly store: ImageStore,
  ) {}

  /** Undefined unless some platform of it is stored whole. */
  async find({ delivered }: Pick<Build, 'delivered'>): Promise<StoredBuild | undefined> {
    const { store } = this;
    for (const digest of delivered.toReversed()) {
      const root = await store.storedManifest(digest).catch(unlessInvalid);
      const tree = root && (await store.tree(root));
      if (tree && (await store.runnableIn(root, tree)).length > 0) return { root, tree };
    }
    return undefined;
  }

  /** As `find`, but from memory where it can. It is for a store on disk. */
  private async contentOf({ delivered }: Build): Promise<Digest[]> {
    const isStored = (digest: Digest): boolean => this.store.evictor?.holds(digest) ?? false;
    for (const digest of delivered.filter(isStored).reverse()) {
      const found = !this.contents.has(digest) && (await this.find({ delivered: [digest] }));
      if (found) this.contents.set(digest, digestsIn(found.tree));
      const content = this.contents.get(digest);
      if (content?.every(isStored)) return content;
    }
    return [];
  }

  /** The content of these tags' latest builds, up to `most` for each. A build that is gone does not count. */
  async content(names: string[], most = Infinity, exceptDigest?: string): Promise<Set<Digest>> {
    const all = new Set<Digest>();
    for (const name of names) {
      const roots = new Set<Digest>();
      for (const build of this.history.of(name).toReversed()) {
        const content = roots.size < most ? await this.contentOf(build) : [];
        if (!content[0] || content[0] === exceptDigest) continue;
        roots.add(content[0]);
        for (const digest of content) all.add(digest);
      }
    }
    return all;
  }

  /** What the store gives up last, and `prune` spares. `except` is the full name of a tag or a digest. */
  kept(except = ''): Promise<Set<Digest>> {
    const names = this.history.names.filter((name) => name !== except);
    return this.content(names, limits.keptBuildsPerTag, except.split('@')[1]);
  }

  /** Undefined with `store.registry`, and until the store's folder has been read. */
  async usage(): Promise<StoreUsage | undefined> {
    const [{ evictor }, { names }] = [this.store, this.history];
    if (evictor?.size === undefined) return undefined;
    const bytesOf = (digests: Iterable<Digest>): number =>
      [...new Set(digests)].reduce((sum, digest) => sum + (evictor.sizeOf(digest) ?? 0), 0);
    const current = await Promise.all(names.map((name) => this.contentOf(this.history.of(name).at(-1)!)));
    const currentBuilds = bytesOf(current.flat());
    const earlierBuilds = bytesOf(await this.content(names)) - currentBuilds;
    return { size: evictor.size, maxSize: evictor.maxSize, currentBuilds, earlierBuilds };
  }
}
