import { LRUCache } from 'lru-cache';
import { allEnded } from '../../base/async/all-ended.js';
import { type Digest, isDigest } from '../../base/oci/digest.js';
import { badGateway } from '../../base/oci/errors.js';
import { runsOn } from '../../base/oci/platform.js';
import { digestsUnder, type Repository } from '../../base/oci/reference.js';
import { mayGetBuilds, type RepositoryView } from '../../content/repository-view.js';
import type { ManifestAnswer } from '../../content/store/answers.js';
import { digestsIn, type ImageStore } from '../../content/store/image-store.js';
import type { DeliveryRow } from '../../content/store/rows.js';
import type { Turn } from '../../content/store/tag-records.js';
import type { Build, BuildDetails, Holding, Supplier } from '../../content/supplier.js';
import type { Daemon } from '../daemon/daemon.js';
import type { DaemonsInUse } from '../daemon/daemons-in-use.js';
import { inspect, type LocalImage } from '../daemon/images/inspect.js';
import type { ImageOrigins } from '../daemon/origins/image-origins.js';
import { shownOrigin, showsNoPull } from '../daemon/origins/signs.js';
import type { Deliveries } from '../delivery/deliveries.js';
import { findDelivery, linkDelivery } from '../delivery/records.js';
import type { LastBuilds } from './last-builds.js';

interface Parts {
  daemon: Daemon;
  inUse: DaemonsInUse;
  origins: ImageOrigins;
  deliveries: Deliveries;
  store: ImageStore;
  lastBuilds: LastBuilds;
}

export interface DaemonBuild extends Build {
  details: BuildDetails;
  image: LocalImage;
}

const mayAsk = ({ registry, repository, requester }: RepositoryView): boolean =>
  mayGetBuilds(requester) && registry.isLocal(repository);

export const markBuilt = ({ store, repository }: RepositoryView): Promise<void> =>
  store.catalog.builtRepositories.put({ subject: repository.name, name: '' });

/** containerd's own error for this names neither the image's platforms nor its own. */
function misfitOf({ name, platforms, engine }: LocalImage): Error | undefined {
  if (platforms.length < 2 || platforms.some((platform) => runsOn(engine.platform, platform)))
    return undefined;
  return badGateway(
    `${name} is for ${platforms.join(' and ')}, and this node is ${engine.platform}; build it with --platform ${engine.platform}`,
  );
}

export const detailsOf = (image: LocalImage, repository: Repository): BuildDetails => ({
  id: image.id,
  repoDigests: digestsUnder(repository, image.digests),
  content: image.content,
  platforms: image.platforms,
  tagged: image.tagged,
  showsPull: shownOrigin(image) === 'pulled',
  showsNoPull: showsNoPull(image, repository),
});

/** Supplies the daemon's images: has them delivered, and links them to their repositories. */
export class DaemonSuppliers {
  private readonly failures = new LRUCache<Digest, true>({ max: 1000, ttl: 60_000 });

  constructor(private readonly parts: Parts) {}

  supplierOf(view: RepositoryView, reference: string): Supplier<DaemonBuild> {
    return {
      ask: (patient) => this.ask(view, reference, patient),
      lastBuild: async () => (mayAsk(view) ? this.parts.lastBuilds.of(view, reference) : undefined),
    };
  }

  private async ask(
    view: RepositoryView,
    reference: string,
    patient: boolean,
  ): Promise<Holding<DaemonBuild>> {
    if (!mayAsk(view)) return { state: 'not asked' };
    const { daemon, lastBuilds } = this.parts;
    const { repository, store } = view;
    const { tags, tagRecords } = store.catalog;
    const turn = tagRecords.nextTurn({ repository, reference });
    const everBuilt = async (): Promise<boolean> =>
      !isDigest(reference) && lastBuilds.everBuilt(view, reference);
    const patience = async (): Promise<number> =>
      patient && (await everBuilt()) ? daemon.timeouts.daemonAnswer : 0;

    const answer = await daemon.ask({ repository, reference }, patience, view.spelling);
    if (answer.state === 'lacks') lastBuilds.saw(turn);
    if (answer.state === 'has' && !isDigest(reference))
      lastBuilds.saw(
        turn,
        this.parts.origins.atAGlance(answer.image) === 'pulled' ? undefined : answer.image.id,
      );
    if (answer.state === 'has')
      return { state: 'has', build: await this.buildOf(view, reference, answer.image, turn) };
    if (answer.state === 'silent') return { ...answer, everBuilt: await everBuilt() };
    if (answer.state === 'down' || !daemon.enabled) return answer;
    return {
      state: 'lacks',
      async recordRemoval(upstreamHasIt) {
        const row = await tags.local.get(repository.name, reference);
        if (row) await tagRecords.removed(turn, upstreamHasIt ? undefined : row.digest);
      },
    };
  }

  /** The daemon's tags in a repository, and what holds for every tag that is not among them. */
  async tagsIn(view: RepositoryView): Promise<{ tags: string[]; others: Holding }> {
    const answer = mayAsk(view)
      ? await this.parts.daemon.tagsIn(view.repository)
      : ({ state: 'not asked' } as const);
    if (answer.state === 'lacks') return { tags: answer.tags, others: answer };
    return { tags: [], others: answer.state === 'silent' ? { ...answer, everBuilt: false } : answer };
  }

  private async buildOf(
    view: RepositoryView,
    reference: string,
    image: LocalImage,
    turn: Turn,
  ): Promise<DaemonBuild> {
    const { store } = view;
    const [details, delivery] = [detailsOf(image, view.repository), await findDelivery(store, image)];
    return {
      image,
      details,
      origin: this.parts.origins.atAGlance(image),
      deliverable: image.complete && !this.failures.has(image.id) && store.usable,
      delivered: delivery?.digest,
      foreign: image.foreign,
      // Only the containerd store says which platforms of an index it lacks.
      mayLackPlatforms:
        (image.partial || !image.parts) && !isDigest(reference) && details.repoDigests.length > 0,
      misfit: view.isNearbyNode ? misfitOf(image) : undefined,
      deliver: () =>
        isDigest(reference) ? this.reproduce(view, reference) : this.deliver(view, image, turn, delivery),
      recordCopy: (digest) =>
        store.catalog.tagRecords.arrived(turn, { digest, imageId: image.id, copied: true }),
    };
  }

  private async deliver(
    view: RepositoryView,
    image: LocalImage,
    turn: Turn,
    earlier?: DeliveryRow,
  ): Promise<ManifestAnswer> {
    const { inUse, deliveries, store, lastBuilds } = this.parts;
    const { tagRecords } = view.store.catalog;
    await markBuilt(view);
    inUse.notePull(image.engine.address);
    try {
      const row = earlier ?? (await deliveries.deliver(image));
      store.evictor?.lease(image.name, digestsIn(row));
      // If one step fails the others end first, so that the record of the failure is written last.
      const [answer] = await allEnded([
        linkDelivery(store, view.repository, row, row.digest),
        tagRecords
          .arrived(turn, { digest: row.digest, imageId: image.id })
          .then(() => lastBuilds.recorded(view, turn)),
        deliveries.cleanedUp(image),
      ]);
      return answer;
    } catch (error) {
      this.failures.set(image.id, true);
      await tagRecords.failed(turn, { imageId: image.id }).catch(() => undefined);
      throw error;
    }
  }

  /** Serves `repository@digest` from the daemon if the digest comes out the same. */
  async reproduce(view: RepositoryView, digest: Digest): Promise<ManifestAnswer | undefined> {
    const { daemon, deliveries, store } = this.parts;
    // Upstream can serve the same digest, so don't wait for a daemon that hangs or a delivery that would fail.
    if (!mayAsk(view) || (view.remote && (daemon.hangs || !view.store.usable))) return undefined;
    const answer = await daemon.ask(
      { repository: view.repository, reference: digest },
      undefined,
      view.spelling,
    );
    if (answer.state !== 'has') return undefined;
    const { image } = answer;
    if (view.remote && (!image.complete || this.failures.has(image.id))) return undefined;
    const row = await deliveries.reproduce(image, digest);
    return row && linkDelivery(store, view.repository, row, digest);
  }

  /** If a missing manifest or blob belongs to a local build, delivers that build again. */
  async restore(view: RepositoryView, digest: Digest): Promise<void> {
    const { daemon, deliveries } = this.parts;
    const { catalog } = view.store;
    if (!mayGetBuilds(view.requester)) return;
    for await (const { imageId } of catalog.manifests.local.list(view.repository.name)) {
      const rows = imageId ? await catalog.deliveries.all(imageId) : [];
      if (!imageId || !rows.some((row) => digestsIn(row).includes(digest))) continue;
      const image = await daemon
        .engine()
        .then((engine) => inspect(engine, imageId))
        .catch(() => undefined);
      if (image && (await deliveries.reproduce(image, digest))) return;
    }
  }
}
