import { LRUCache } from 'lru-cache';
import { limits } from '../config/limits.js';
import type { Registry } from '../config/registries.js';
import type { Daemon, DaemonAnswer } from '../daemon/daemon.js';
import { contentOf, type Deliveries } from '../daemon/deliveries.js';
import { inspect, type LocalImage } from '../daemon/images.js';
import type { Digest } from '../oci/digest.js';
import { badGateway } from '../oci/errors.js';
import { digestsUnder, type ImageName, type Repository } from '../oci/reference.js';
import type { DeliveryRow } from '../store/catalog.js';
import type { ImageStore } from '../store/image-store.js';
import type { ManifestAnswer, RepositoryView } from './answer.js';

/** The daemon's images, as repositories of the store. */
export class LocalBuilds {
  private turns = 0;
  /** By tag, the latest request that has settled it. A slow delivery must not undo a later one. */
  private readonly settledBy = new LRUCache<string, number>({ max: 10_000 });

  constructor(
    private readonly daemon: Daemon,
    private readonly deliveries: Deliveries,
    private readonly store: ImageStore,
  ) {}

  async everBuilt(repository: Repository): Promise<boolean> {
    return Boolean(await this.store.catalog.builtRepositories.get(repository.name, ''));
  }

  markBuilt(repository: Repository): Promise<void> {
    return this.store.catalog.builtRepositories.put({ subject: repository.name, name: '' });
  }

  /** A repository that has had a local build is worth a long wait. */
  async ask(
    { registry, repository, fromDaemon }: RepositoryView,
    reference: string,
    patient = true,
  ): Promise<DaemonAnswer> {
    if (fromDaemon || !registry.isLocal(repository)) return { state: 'lacks' };
    const patience = async (): Promise<number> =>
      patient && (await this.everBuilt(repository)) ? limits.daemonAnswer : limits.daemonGlance;
    return this.daemon.ask({ repository, reference }, patience);
  }

  /** Delivers the image if it has not been delivered, and makes it the tag's last local build. */
  async supply(repository: Repository, tag: string, image: LocalImage): Promise<ManifestAnswer> {
    const turn = ++this.turns;
    const key = `${repository.name}:${tag}`;
    const settle = async (digest: Digest): Promise<void> => {
      if (turn < (this.settledBy.get(key) ?? 0)) return;
      this.settledBy.set(key, turn);
      await this.store.catalog.setTag('local', {
        repository: repository.name,
        tag,
        digest,
        imageId: image.id,
      });
    };
    await this.markBuilt(repository);
    const row = await this.deliveries.deliver(image).catch(async (error: unknown) => {
      // Should the daemon stop now, the tag's earlier build must not pass for its last one.
      if (await this.store.catalog.tags.local.get(repository.name, tag))
        await settle(UNDELIVERED).catch(() => undefined);
      throw error;
    });
    const answer = await this.link(repository, row, row.digest);
    this.store.evictor?.lease(image.name, contentOf(row));
    await settle(row.digest);
    return answer;
  }

  /** Serves `repository@digest` from the daemon if the digest comes out the same. */
  async reproduce(view: RepositoryView, digest: Digest): Promise<ManifestAnswer | undefined> {
    // Upstream's bytes are as good, so nobody waits for a daemon that hangs.
    if (this.daemon.hung && view.remote) return undefined;
    const answer = await this.ask(view, digest, false);
    const row = answer.state === 'has' ? await this.deliveries.reproduce(answer.image, digest) : undefined;
    return row && this.link(view.repository, row, digest);
  }

  /** Delivers again the local build that a lost manifest or blob belongs to. */
  async restore({ repository, fromDaemon }: RepositoryView, digest: Digest): Promise<void> {
    const { catalog } = this.store;
    if (fromDaemon) return;
    for await (const { imageId } of catalog.manifests.local.list(repository.name)) {
      const rows = imageId ? await catalog.deliveries.all(imageId) : [];
      if (!imageId || !rows.some((row) => contentOf(row).includes(digest))) continue;
      const image = await this.daemon
        .engine()
        .then((engine) => inspect(engine, imageId))
        .catch(() => undefined);
      if (image && (await this.deliveries.reproduce(image, digest))) return;
    }
  }

  private async link(
    { name: repository }: Repository,
    row: DeliveryRow,
    digest: Digest,
  ): Promise<ManifestAnswer> {
    const { catalog } = this.store;
    await Promise.all([
      ...row.blobs.map((blob) => catalog.blobs.local.put({ repository, digest: blob })),
      ...row.manifests.map((manifest) =>
        catalog.manifests.local.put({ repository, ...manifest, imageId: row.imageId }),
      ),
    ]);
    const manifest = await this.store.manifest(
      digest,
      row.manifests.find((entry) => entry.digest === digest)?.mediaType,
    );
    if (!manifest) throw badGateway(`${digest} left the store just after its delivery; pull again`);
    return { manifest, source: 'local' };
  }

  /** Every digest that stands for the daemon's image of a tag. Nothing if the daemon doesn't supply the tag. */
  async currentDigests(
    registry: Registry,
    { repository, reference }: ImageName,
  ): Promise<Digest[] | undefined> {
    const { deliveries, published } = this.store.catalog;
    const answer = await this.ask({ registry, repository, fromDaemon: false }, reference);
    if (answer.state !== 'has') return undefined;
    const { id, digests } = answer.image;
    const copies = [...(await deliveries.all(id)), await published.get(repository.name, id)];
    return [id, ...digestsUnder(repository, digests), ...copies.flatMap((copy) => copy?.digest ?? [])];
  }

  /** The daemon no longer has the tag and upstream has answered for it, so it is upstream's again. */
  async forget(repository: Repository, tag: string): Promise<void> {
    await this.store.catalog.tags.local.delete(repository.name, tag);
  }
}

/** Stands in a tag's record for a build that never reached the store. */
const UNDELIVERED: Digest = `sha256:${'0'.repeat(64)}`;
