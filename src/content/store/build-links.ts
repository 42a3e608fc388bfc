import { LRUCache } from 'lru-cache';
import { allEnded } from '../../base/async/all-ended.js';
import { KeyedLock } from '../../base/async/keyed-lock.js';
import type { Digest } from '../../base/oci/digest.js';
import type { Manifest } from '../../base/oci/manifest.js';
import type { Catalog } from './catalog.js';
import type { DeliveryRow } from './rows.js';

/** `digest` is what the build's tag resolves to. */
type BuildParts = Pick<DeliveryRow, 'digest' | 'manifests' | 'blobs'>;

/**
 * Says in which repositories a build's content can be read. A blob can be, only while a manifest there names it: it may
 * be a private layer that the store keeps for someone else. Each blob's row names such a manifest, so the others are
 * searched only once that one has gone.
 */
export class BuildLinks {
  private readonly locks = new KeyedLock();
  /** Rows for which a search has found no manifest. */
  private readonly orphans = new LRUCache<string, true>({ max: 1000, ttl: 60_000 });

  constructor(
    private readonly catalog: Catalog,
    private readonly readManifest: (digest: Digest, mediaType: string) => Promise<Manifest | undefined>,
    private readonly mayHave: (digest: Digest) => boolean,
  ) {}

  /** Links the daemon's build or a user's. It writes only the rows that are missing. */
  async link(
    repository: string,
    build: BuildParts,
    { imageId, user }: { imageId?: Digest; user?: string },
  ): Promise<void> {
    const [manifests, blobs] = [this.catalog.manifests.local, this.catalog.blobs.local];
    const linked = new Map<Digest, Promise<unknown>>([[build.digest, Promise.resolve(true)]]);
    const linkBlob = async (digest: Digest): Promise<void> => {
      const { manifest } = (await blobs.get(repository, digest)) ?? {};
      if (manifest && !linked.has(manifest) && this.mayHave(manifest))
        linked.set(manifest, manifests.get(repository, manifest));
      if (!manifest || !(await linked.get(manifest)))
        await blobs.put({ repository, digest, manifest: build.digest });
    };
    const linkManifest = ({ digest, mediaType }: BuildParts['manifests'][number]): Promise<void> =>
      this.locks.run(`${repository} ${digest}`, async () => {
        const row = await manifests.get(repository, digest);
        const isLinked = user ? row?.users?.includes(user) : row?.imageId === imageId;
        const giver = user ? { users: [...(row?.users ?? []), user] } : { imageId };
        if (!isLinked) await manifests.put({ ...row, repository, digest, mediaType, ...giver });
      });
    await allEnded([...build.blobs.map(linkBlob), ...build.manifests.map(linkManifest)]);
  }

  /** None of this user's builds in the repository has the manifest any more. */
  unlink(repository: string, digest: Digest, user: string): Promise<void> {
    const manifests = this.catalog.manifests.local;
    return this.locks.run(`${repository} ${digest}`, async () => {
      const row = await manifests.get(repository, digest);
      const users = row?.users?.filter((other) => other !== user) ?? [];
      if (row)
        await (users.length > 0 || row.imageId ? manifests.put({ ...row, users }) : manifests.drop(row));
    });
  }

  async hasBlob(repository: string, digest: Digest): Promise<boolean> {
    const [manifests, blobs] = [this.catalog.manifests.local, this.catalog.blobs.local];
    const row = await blobs.get(repository, digest);
    const giver = row?.manifest && (await manifests.get(repository, row.manifest));
    // The daemon can deliver its manifest again. A laptop's that was evicted has gone for good.
    if (giver && (giver.imageId ?? this.mayHave(giver.digest))) return true;
    if (!row || this.orphans.has(JSON.stringify(row))) return false;
    for await (const other of manifests.list(repository)) {
      const found = this.mayHave(other.digest) && (await this.readManifest(other.digest, other.mediaType));
      if (!found || ![...found.blobs, ...found.foreignLayers].some((blob) => blob.digest === digest))
        continue;
      await blobs.put({ ...row, manifest: other.digest }).catch(() => undefined);
      return true;
    }
    this.orphans.set(JSON.stringify(row), true);
    return false;
  }
}
