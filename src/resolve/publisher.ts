import { messageOf } from '../async/failure.js';
import { SingleFlight } from '../async/single-flight.js';
import type { Deliveries } from '../daemon/deliveries.js';
import type { LocalImage } from '../daemon/images.js';
import type { PushRoute } from '../daemon/push-route.js';
import { push } from '../daemon/push.js';
import type { TransferMonitor } from '../daemon/transfer-monitor.js';
import { type Digest, isDigest, shortDigest } from '../oci/digest.js';
import { badGateway } from '../oci/errors.js';
import { digestsUnder, isLocalhost } from '../oci/reference.js';
import type { Activity } from '../status/activity.js';
import { formatDuration } from '../status/format.js';
import type { Log } from '../status/log.js';
import type { ImageStore } from '../store/image-store.js';
import { copyToUpstream } from '../upstream/copy.js';
import { UpstreamRefusal, UpstreamRepository } from '../upstream/upstream-repository.js';
import type { RepositoryView } from './answer.js';
import type { LocalBuilds } from './local-builds.js';
import { daemonSilent } from './resolver.js';

interface Parts {
  store: ImageStore;
  local: LocalBuilds;
  deliveries: Deliveries;
  route: PushRoute;
  monitor: TransferMonitor;
  activity: Activity;
  log: Log;
}

export type Standing = 'current' | 'missing' | 'outdated' | 'pulled';

/** How often a tag may be rebuilt under one request before we give up. */
const ROUNDS = 3;

/** `pushTo: upstream`: makes the backend hold the daemon's build before a request passes through to it. */
export class Publisher {
  private readonly pushes = new SingleFlight<void>();

  constructor(private readonly parts: Parts) {}

  /** Says whether the backend's answer will be the daemon's image. */
  async ensure(view: RepositoryView, reference: string): Promise<boolean> {
    const { local, log } = this.parts;
    const { repository } = view;
    const name = `${repository.name}${isDigest(reference) ? '@' : ':'}${reference}`;
    // The developer's view of the backend decides, not that of whichever client asks.
    const remote = new UpstreamRepository(view.remote!.upstream, repository, { kind: 'proxy' });
    for (let round = 0; round <= ROUNDS; round++) {
      const daemon = await local.ask(view, reference, !isDigest(reference));
      if (daemon.state === 'silent' && !isDigest(reference) && (await local.everBuilt(repository)))
        throw daemonSilent(name, daemon.cause);
      if (daemon.state === 'silent' || daemon.state === 'down')
        log.warn(`no answer from the Docker daemon (${daemon.cause}); passing ${name} through`);
      if (daemon.state !== 'has') return false;
      const standing = await this.standing(remote, reference, daemon.image);
      if (standing === 'pulled')
        log.warn(
          `the daemon's ${name} came from that registry, which now has another; serving the registry's`,
        );
      if (standing === 'current' || standing === 'pulled') return standing === 'current';
      await local.markBuilt(repository);
      // By name, not by id: two builds of a tag must not race each other to the backend.
      if (round < ROUNDS)
        await this.pushes.run(name, () => this.publish(view, remote, reference, daemon.image));
      if (isDigest(reference)) return true;
    }
    throw badGateway(`${name} kept changing while it was pushed; pull again`);
  }

  /** How the backend's image compares with the daemon's. */
  async standing(remote: UpstreamRepository, reference: string, image: LocalImage): Promise<Standing> {
    const { published, pulled } = this.parts.store.catalog;
    const repository = remote.repository.name;
    const theirs = await remote.locate(reference).catch((error: unknown) => {
      // Some registries refuse to say that a repository does not exist yet. The push will tell.
      if (error instanceof UpstreamRefusal) return undefined;
      throw error;
    });
    if (!theirs) return 'missing';
    const ours = await published.get(repository, image.id);
    if (isDigest(reference) || theirs.digest === ours?.digest) return 'current';
    const digests = digestsUnder(remote.repository, image.digests);
    if (
      theirs.digest === image.id ||
      digests.includes(theirs.digest) ||
      (await this.contains(remote, theirs.digest, image))
    ) {
      if (!ours) await pulled.put({ subject: repository, name: image.id });
      return 'current';
    }
    return ours || (await this.wasBuiltHere(remote, image)) ? 'outdated' : 'pulled';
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

  /** docs/set-ups.md says what each kind of daemon can tell. */
  private async wasBuiltHere(remote: UpstreamRepository, image: LocalImage): Promise<boolean> {
    if (image.provenance) return image.provenance === 'built';
    if (image.engine.isPodman || (await image.engine.info()).containerdStore) {
      // These give every image a digest name, so it takes the backend to say whether it has held one.
      if (image.partial || (await this.parts.store.catalog.pulled.get(remote.repository.name, image.id)))
        return false;
      const digests = new Set([image.id, ...digestsUnder(remote.repository, image.digests)]);
      for (const digest of digests) if (await remote.locate(digest)) return false;
      return true;
    }
    return digestsUnder(remote.repository, image.digests).length === 0;
  }

  /** The daemon's own `docker push` passed through us, so this image is the developer's to publish. */
  async notePushByHand(view: RepositoryView, tag: string, digest: Digest): Promise<void> {
    const daemon = await this.parts.local.ask({ ...view, fromDaemon: false }, tag, false);
    if (daemon.state !== 'has' || this.pushes.has(`${view.repository.name}:${tag}`)) return;
    await this.parts.store.catalog.published.put({
      subject: view.repository.name,
      name: daemon.image.id,
      digest,
    });
  }

  private async publish(
    view: RepositoryView,
    remote: UpstreamRepository,
    reference: string,
    image: LocalImage,
  ): Promise<void> {
    const { store, local, activity, log } = this.parts;
    const started = performance.now();
    const digest = await this.send(remote, reference, image).catch((error: unknown) => {
      activity.deliveries.add('failed');
      throw badGateway(`daemon push failed: ${messageOf(error).replace(/^daemon \w+ failed: /, '')}`);
    });
    if (!digest) return;
    // The daemon pushed by name. If the name has moved since, we can't say which image went.
    const now = await local.ask(view, reference);
    if (isDigest(reference) || (now.state === 'has' && now.image.id === image.id)) {
      await store.catalog.published.put({ subject: remote.repository.name, name: image.id, digest });
    }
    const ms = Math.round(performance.now() - started);
    activity.delivered('publish', ms);
    log.info(
      { event: 'publish', image: image.name, id: image.id, digest, ms },
      `published ${image.name} (${shortDigest(image.id)}) to ${remote.upstream.home.url.host} in ${formatDuration(ms)}`,
    );
  }

  private async send(
    remote: UpstreamRepository,
    reference: string,
    image: LocalImage,
  ): Promise<Digest | undefined> {
    const { store, deliveries, route, monitor } = this.parts;
    const { repository, upstream } = remote;
    const credentials = await upstream.credentials();
    const onLoopback = isLocalhost(repository.registry);
    // A daemon can't push a digest without moving a tag, nor reach our localhost from its VM.
    if (isDigest(reference) || (onLoopback && !(await route.isOpen(image.engine)))) {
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
      throw new Error(`it ended without writing its manifest to ${upstream.home.url.host}`);
    }
    return arrived;
  }
}
