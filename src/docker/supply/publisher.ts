import { SingleFlight } from '../../base/async/single-flight.js';
import type { Context } from '../../base/context.js';
import { messageOf } from '../../base/errors.js';
import { type Digest, isDigest, shortDigest } from '../../base/oci/digest.js';
import { isLocalhost } from '../../base/oci/reference.js';
import { formatDuration } from '../../base/status/format.js';
import type { RepositoryView } from '../../content/repository-view.js';
import type { ImageStore } from '../../content/store/image-store.js';
import type { ImageOrigin } from '../../content/store/rows.js';
import type { Holding, Publication, Supplier } from '../../content/supplier.js';
import type { UpstreamPool } from '../../content/upstream/pool.js';
import { UpstreamRepository } from '../../content/upstream/repository.js';
import { copyToUpstream } from '../../content/upstream/upload.js';
import { type Verdict, verdictFrom } from '../../content/upstream/verdict.js';
import type { Daemon } from '../daemon/daemon.js';
import type { LocalImage } from '../daemon/images/inspect.js';
import type { ImageOrigins } from '../daemon/origins/image-origins.js';
import { push } from '../daemon/transfers.js';
import { type Deliveries, DeliveryFailure } from '../delivery/deliveries.js';
import type { PushRoute } from '../delivery/push/route.js';
import { knownDigests } from '../delivery/records.js';
import type { TransferMonitor } from '../delivery/transfer-monitor.js';
import { type DaemonBuild, type DaemonSuppliers, markBuilt } from './daemon-suppliers.js';

interface Parts extends Pick<Context, 'activity' | 'log'> {
  suppliers: DaemonSuppliers;
  daemon: Daemon;
  store: ImageStore;
  upstreams: UpstreamPool;
  origins: ImageOrigins;
  deliveries: Deliveries;
  route: PushRoute;
  monitor: TransferMonitor;
}

/** The registry behind the proxy, read with the user's own login, whichever client is asking. */
const backendOf = ({ remote, repository }: RepositoryView): UpstreamRepository =>
  new UpstreamRepository(remote!.upstream, repository, { kind: 'proxy', final: true });

/**
 * All of `pushTo: upstream`, but for its rows in `decide`. It supplies the daemon's builds, and where that setting is
 * on it adds the means to compare each with the registry behind the proxy (the backend), and to push it there.
 */
export class Publisher {
  private readonly pushes = new SingleFlight<void>();

  constructor(private readonly parts: Parts) {}

  supplierOf(view: RepositoryView, reference: string): Supplier {
    const supplier = this.parts.suppliers.supplierOf(view, reference);
    if (view.registry.pushTo !== 'upstream') return supplier;
    const ask = async (patient: boolean): Promise<Holding> => {
      const holding = await supplier.ask(patient);
      if (holding.state !== 'has') return holding;
      return {
        ...holding,
        build: { ...holding.build, publication: this.publicationOf(view, reference, holding.build) },
      };
    };
    return { ...supplier, ask };
  }

  private publicationOf(view: RepositoryView, reference: string, build: DaemonBuild): Publication {
    return {
      check: async () => {
        const verdict = await this.compare(view, reference, build);
        const isThere = verdict.state === 'found' && verdict.isThisBuild;
        return { verdict, origin: isThere ? undefined : await this.originOf(view, build.image) };
      },
      publish: async () => {
        await markBuilt(view);
        // Pushes are shared by tag and not by image id, so that two builds of one tag never race each other.
        await this.pushes.run(`${view.repository.name} ${reference}`, () =>
          this.sendAndRecord(view, reference, build.image),
        );
      },
    };
  }

  private async compare(
    view: RepositoryView,
    reference: string,
    { image, details }: DaemonBuild,
  ): Promise<Verdict> {
    const backend = backendOf(view);
    try {
      const { digest } = (await backend.locate(reference)) ?? {};
      if (!digest) return { state: 'absent' };
      const isThisBuild =
        isDigest(reference) ||
        (await knownDigests(view.store, view.repository, details)).includes(digest) ||
        (await this.contains(backend, digest, image));
      return { state: 'found', digest, isThisBuild };
    } catch (error) {
      // Some registries answer 401 for a repository that does not exist yet. That verdict leads to a push, which
      // will tell.
      return verdictFrom(error, backend);
    }
  }

  private async originOf({ store, repository }: RepositoryView, image: LocalImage): Promise<ImageOrigin> {
    return (await store.catalog.published.get(repository.name, image.id))
      ? 'built'
      : (await this.parts.origins.of(image)).origin;
  }

  /** Whether the backend's manifest, or a platform of its index, is this image. */
  private async contains(remote: UpstreamRepository, digest: Digest, { id }: LocalImage): Promise<boolean> {
    const root = await remote.manifest(digest);
    if (root?.config?.digest === id || root?.children.some((child) => child.digest === id)) return true;
    for (const child of root?.children.slice(0, 32) ?? []) {
      if ((await remote.manifest(child.digest))?.config?.digest === id) return true;
    }
    return false;
  }

  /**
   * Records that the user ran `docker push` through the proxy. That image may then be published again, like one that
   * is known to be built here.
   */
  async notePushByHand(
    { registry, store, repository, spelling }: RepositoryView,
    tag: string,
    digest: Digest,
  ): Promise<void> {
    if (registry.pushTo !== 'upstream') return;
    const answer = await this.parts.daemon.ask({ repository, reference: tag }, undefined, spelling);
    if (answer.state !== 'has' || this.pushes.has(`${repository.name} ${tag}`)) return;
    await store.catalog.published.put({ subject: repository.name, name: answer.image.id, digest });
  }

  private async sendAndRecord(view: RepositoryView, reference: string, image: LocalImage): Promise<void> {
    const { suppliers, activity, log } = this.parts;
    const remote = backendOf(view);
    const started = performance.now();
    const digest = await this.send(remote, reference, image).catch((error: unknown) => {
      activity.deliveries.add('failed');
      throw new DeliveryFailure('push', error instanceof DeliveryFailure ? error.reason : messageOf(error));
    });
    if (!digest) return;
    // The daemon pushed by name. If the tag was rebuilt meanwhile, we don't know which image went, so nothing is
    // recorded.
    const now = await suppliers.supplierOf(view, reference).ask(true);
    if (isDigest(reference) || (now.state === 'has' && now.build.image.id === image.id)) {
      await view.store.catalog.published.put({ subject: remote.repository.name, name: image.id, digest });
    }
    const ms = Math.round(performance.now() - started);
    activity.delivered('publish', ms);
    log.info(
      { event: 'publish', image: image.name, id: image.id, digest, ms },
      `published ${image.name} (${shortDigest(image.id)}) to ${remote.upstream.home.endpoint.url.host} in ${formatDuration(ms)}`,
    );
  }

  private async send(
    remote: UpstreamRepository,
    reference: string,
    image: LocalImage,
  ): Promise<Digest | undefined> {
    const { store, deliveries, route, monitor } = this.parts;
    const { repository, upstream } = remote;
    const credentials = await this.parts.upstreams.credentials(upstream, repository.path);
    const onLoopback = isLocalhost(repository.registry);
    // The proxy uploads the image itself where the daemon can't push it: for a digest, for an image in a Podman
    // manifest list, which has no tag, and for a `localhost` registry when the daemon is in a VM.
    const isUnnamed = isDigest(reference) || image.tags.length === 0;
    if (isUnnamed || (onLoopback && !(await route.sharesLoopback(image.engine)))) {
      const row = await (isDigest(reference)
        ? deliveries.reproduce(image, reference)
        : deliveries.deliver(image));
      const digest = row && (isDigest(reference) ? reference : row.digest);
      const to = { upstream, path: repository.path, reference, credentials };
      if (digest) await store.holding((hold) => copyToUpstream(store, digest, to, hold));
      return digest;
    }
    const order = {
      repository: image.name.slice(0, image.name.lastIndexOf(':')),
      tag: reference,
      credentials,
      onLoopback,
    };
    const reported = await monitor.run(image, (transfer) => push(image.engine, order, transfer));
    const arrived = (await remote.locate(reference))?.digest;
    if (
      !arrived ||
      (reported
        ? arrived !== reported
        : !(arrived === image.id || (await this.contains(remote, arrived, image))))
    ) {
      throw new Error(`it ended without writing its manifest to ${upstream.home.endpoint.url.host}`);
    }
    return arrived;
  }
}
