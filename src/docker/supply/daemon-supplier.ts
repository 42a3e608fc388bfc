import { LRUCache } from 'lru-cache';
import { allEnded } from '../../base/async/all-ended.js';
import type { Digest } from '../../base/oci/digest.js';
import { badGateway } from '../../base/oci/errors.js';
import { digestsUnder, type Repository } from '../../base/oci/reference.js';
import type { RepositoryView } from '../../content/repository-view.js';
import type { ManifestAnswer } from '../../content/store/answers.js';
import { digestsIn, type ImageStore } from '../../content/store/image-store.js';
import type { DeliveryRow } from '../../content/store/rows.js';
import type { Turn } from '../../content/store/tag-records.js';
import { mayGetBuilds } from '../../resolve/decision.js';
import type { DaemonFacts, StoredFacts } from '../../resolve/facts.js';
import type { Daemon, DaemonAnswer } from '../daemon/daemon.js';
import type { DaemonsInUse } from '../daemon/daemons-in-use.js';
import { inspect, type LocalImage } from '../daemon/images/inspect.js';
import type { Deliveries } from '../delivery/deliveries.js';

type TagListing = { state: 'lacks'; tags: string[] } | Exclude<DaemonFacts, { state: 'has' | 'lacks' }>;

const mayAsk = ({ registry, repository, requester }: RepositoryView): boolean =>
  mayGetBuilds(requester) && registry.isLocal(repository);

/**
 * Serves the daemon's images: has them delivered, links them to their repositories, and records each tag's last
 * build.
 */
export class LocalBuilds {
  private readonly failures = new LRUCache<Digest, true>({ max: 1000, ttl: 60_000 });

  constructor(
    private readonly daemon: Daemon,
    private readonly inUse: DaemonsInUse,
    private readonly deliveries: Deliveries,
    private readonly store: ImageStore,
  ) {}

  async everBuilt({ store, repository }: RepositoryView): Promise<boolean> {
    return Boolean(await store.catalog.builtRepositories.get(repository.name, ''));
  }

  markBuilt({ store, repository }: RepositoryView): Promise<void> {
    return store.catalog.builtRepositories.put({ subject: repository.name, name: '' });
  }

  failedLately({ id }: LocalImage): boolean {
    return this.failures.has(id);
  }

  /** Asks the daemon about a tag. If the repository has had a local build, a slow daemon is waited for longer. */
  async ask(
    view: RepositoryView,
    reference: string,
    patient: boolean,
  ): Promise<DaemonAnswer | { state: 'not asked' }> {
    if (!mayAsk(view)) return { state: 'not asked' };
    const { daemonAnswer, daemonGlance } = this.daemon.timeouts;
    const patience = async (): Promise<number> =>
      patient && (await this.everBuilt(view)) ? daemonAnswer : daemonGlance;
    return this.daemon.ask({ repository: view.repository, reference }, patience, view.spelling);
  }

  /** The daemon's tags in a repository. `state` is what holds for every tag that is not among them. */
  async tagsIn(view: RepositoryView): Promise<TagListing> {
    if (!mayAsk(view)) return { state: 'not asked' };
    const answer = await this.daemon.tagsIn(view.repository);
    return answer.state === 'silent' ? { ...answer, everBuilt: false } : answer;
  }

  async lastGiven(view: RepositoryView, tag: string): Promise<StoredFacts['given']> {
    const { store, repository } = view;
    const row = mayAsk(view) ? await store.catalog.tags.local.get(repository.name, tag) : undefined;
    if (!row) return undefined;
    const deliveries = row.imageId ? await store.catalog.deliveries.all(row.imageId) : [];
    const delivery = deliveries.find(({ digest }) => digest === row.digest);
    return { ...row, whole: delivery !== undefined && (await store.hasAll(digestsIn(delivery))) };
  }

  /** Delivers the image unless it was `delivered`, and makes it the tag's last local build. */
  async supply(
    view: RepositoryView,
    tag: string,
    image: LocalImage,
    turn: Turn,
    delivered?: DeliveryRow,
  ): Promise<ManifestAnswer> {
    await this.markBuilt(view);
    this.inUse.notePull(image.engine.address);
    try {
      const row = delivered ?? (await this.deliveries.deliver(image));
      this.store.evictor?.lease(image.name, digestsIn(row));
      // If one step fails the others end first, so that the record of the failure is written last.
      const [answer] = await allEnded([
        this.link(view.repository, row, row.digest),
        view.store.catalog.tagRecords.arrived(turn, { digest: row.digest, imageId: image.id }),
        this.deliveries.cleanedUp(image),
      ]);
      return answer;
    } catch (error) {
      this.failures.set(image.id, true);
      // The failure is recorded too. If the daemon stops now, a pull must fail, and not get the build before this
      // one.
      await view.store.catalog.tagRecords.failed(turn, { imageId: image.id }).catch(() => undefined);
      throw error;
    }
  }

  /** Records that the tag was answered with upstream's copy of the daemon's image. */
  async gaveCopy(
    view: RepositoryView,
    tag: string,
    { id }: LocalImage,
    digest: Digest,
    turn: Turn,
  ): Promise<void> {
    await view.store.catalog.tagRecords.arrived(turn, { digest, imageId: id, copied: true });
  }

  /**
   * Records that the daemon no longer has the tag. If upstream has it, the last build is forgotten; otherwise it
   * stays as a fallback.
   */
  async tagRemoved(
    { store, repository }: RepositoryView,
    tag: string,
    turn: Turn,
    upstreamHasIt: boolean,
  ): Promise<void> {
    const row = this.daemon.enabled && (await store.catalog.tags.local.get(repository.name, tag));
    if (row) await store.catalog.tagRecords.removed(turn, upstreamHasIt ? undefined : row.digest);
  }

  /** Serves `repository@digest` from the daemon if the digest comes out the same. */
  async reproduce(view: RepositoryView, digest: Digest): Promise<ManifestAnswer | undefined> {
    // Upstream can serve the same digest, so don't wait for a daemon that hangs or a delivery that would fail.
    if (view.remote && (this.daemon.hangs || !view.store.usable)) return undefined;
    const answer = await this.ask(view, digest, false);
    if (answer.state !== 'has') return undefined;
    const { image } = answer;
    if (view.remote && (!image.complete || this.failedLately(image))) return undefined;
    const row = await this.deliveries.reproduce(image, digest);
    return row && this.link(view.repository, row, digest);
  }

  /** If a missing manifest or blob belongs to a local build, delivers that build again. */
  async restore(view: RepositoryView, digest: Digest): Promise<void> {
    const { catalog } = view.store;
    if (!mayGetBuilds(view.requester)) return;
    for await (const { imageId } of catalog.manifests.local.list(view.repository.name)) {
      const rows = imageId ? await catalog.deliveries.all(imageId) : [];
      if (!imageId || !rows.some((row) => digestsIn(row).includes(digest))) continue;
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
    const mediaType = row.manifests.find((entry) => entry.digest === digest)?.mediaType;
    const [manifest] = await Promise.all([
      this.store.manifest(digest, mediaType),
      ...row.blobs.map((blob) => catalog.blobs.local.put({ repository, digest: blob })),
      ...row.manifests.map((manifest) =>
        catalog.manifests.local.put({ repository, ...manifest, imageId: row.imageId }),
      ),
    ]);

    if (!manifest) throw badGateway(`${digest} left the store just after its delivery; pull again`);
    return { manifest, source: 'local' };
  }

  /** Every digest that a node may know an image by. */
  async digestsOf({ store, repository }: RepositoryView, { id, digests }: LocalImage): Promise<Digest[]> {
    const { deliveries, published } = store.catalog;
    const copies = [...(await deliveries.all(id)), await published.get(repository.name, id)];
    return [id, ...digestsUnder(repository, digests), ...copies.flatMap((copy) => copy?.digest ?? [])];
  }
}
