import { messageOf } from '../async/failure.js';
import { SingleFlight } from '../async/single-flight.js';
import type { Daemon } from '../daemon/daemon.js';
import type { Deliveries } from '../daemon/deliveries.js';
import type { ImageOrigin, LocalImage } from '../daemon/images.js';
import type { ImageOrigins } from '../daemon/origins.js';
import type { PushRoute } from '../daemon/push-route.js';
import { push } from '../daemon/push.js';
import type { TransferMonitor } from '../daemon/transfer-monitor.js';
import { type Digest, isDigest, shortDigest } from '../oci/digest.js';
import { badGateway } from '../oci/errors.js';
import { isLocalhost } from '../oci/reference.js';
import type { Activity } from '../status/activity.js';
import { formatDuration } from '../status/format.js';
import type { Log } from '../status/log.js';
import type { ImageStore } from '../store/image-store.js';
import { copyToUpstream } from '../upstream/copy.js';
import { UpstreamRepository } from '../upstream/upstream-repository.js';
import type { Upstreams } from '../upstream/upstreams.js';
import type { RepositoryView } from './answer.js';
import type { Verdict } from './facts.js';
import type { LocalBuilds } from './local-builds.js';
import { verdictFrom } from './verdict.js';

interface Parts {
  store: ImageStore;
  local: LocalBuilds;
  daemon: Daemon;
  upstreams: Upstreams;
  origins: ImageOrigins;
  deliveries: Deliveries;
  route: PushRoute;
  monitor: TransferMonitor;
  activity: Activity;
  log: Log;
}

/** The developer's view of the backend counts, not that of whichever client asks. */
const backendOf = ({ remote, repository }: RepositoryView): UpstreamRepository =>
  new UpstreamRepository(remote!.upstream, repository, { kind: 'proxy', final: true });

/** `pushTo: upstream`: compares the backend with the daemon, and makes it hold a build. */
export class Publisher {
  private readonly pushes = new SingleFlight<void>();

  constructor(private readonly parts: Parts) {}

  async verdict(view: RepositoryView, reference: string, image: LocalImage): Promise<Verdict> {
    const backend = backendOf(view);
    try {
      const { digest } = (await backend.locate(reference)) ?? {};
      if (!digest) return { state: 'absent' };
      const isDaemonsImage =
        isDigest(reference) ||
        (await this.parts.local.digestsOf(view, image)).includes(digest) ||
        (await this.contains(backend, digest, image));
      return { state: 'found', digest, isDaemonsImage };
    } catch (error) {
      // Some registries refuse to say that a repository does not exist yet. The push will tell.
      return verdictFrom(error, backend);
    }
  }

  async originOf({ store, repository }: RepositoryView, image: LocalImage): Promise<ImageOrigin> {
    return (await store.catalog.published.get(repository.name, image.id))
      ? 'built'
      : this.parts.origins.of(image);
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

  /** The daemon's own `docker push` passed through us, so this image is the developer's to publish. */
  async notePushByHand(
    { store, repository, spelling }: RepositoryView,
    tag: string,
    digest: Digest,
  ): Promise<void> {
    const answer = await this.parts.daemon.ask(
      { repository, reference: tag },
      () => Promise.resolve(0),
      spelling,
    );
    if (answer.state !== 'has' || this.pushes.has(`${repository.name} ${tag}`)) return;
    await store.catalog.published.put({ subject: repository.name, name: answer.image.id, digest });
  }

  async publish(view: RepositoryView, reference: string, image: LocalImage): Promise<void> {
    await this.parts.local.markBuilt(view);
    // By name, not by id: two builds of a tag must not race each other to the backend.
    await this.pushes.run(`${view.repository.name} ${reference}`, () =>
      this.sendAndRecord(view, reference, image),
    );
  }

  private async sendAndRecord(view: RepositoryView, reference: string, image: LocalImage): Promise<void> {
    const { local, activity, log } = this.parts;
    const remote = backendOf(view);
    const started = performance.now();
    const digest = await this.send(remote, reference, image).catch((error: unknown) => {
      activity.deliveries.add('failed');
      throw badGateway(`daemon push failed: ${messageOf(error).replace(/^daemon \w+ failed: /, '')}`);
    });
    if (!digest) return;
    // The daemon pushed by name. If the name has moved since, we can't say which image went.
    const now = await local.ask(view, reference, true);
    if (isDigest(reference) || (now.state === 'has' && now.image.id === image.id)) {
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
    // A daemon can't push a digest without moving a tag, nor reach our localhost from its VM.
    // And it pushes by name, which one image of a Podman manifest list lacks.
    const isUnnamed = isDigest(reference) || image.tags.length === 0;
    if (isUnnamed || (onLoopback && !(await route.isOpen(image.engine)))) {
      const row = await (isDigest(reference)
        ? deliveries.reproduce(image, reference)
        : deliveries.deliver(image));
      const digest = row && (isDigest(reference) ? reference : row.digest);
      if (digest)
        await copyToUpstream(store, digest, { upstream, path: repository.path, reference, credentials });
      return digest;
    }
    const order = {
      repository: image.name.slice(0, image.name.lastIndexOf(':')),
      tag: reference,
      credentials,
      onLoopback,
    };
    const reported = await monitor.run(image, image.name, (transfer) => push(image.engine, order, transfer));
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
