import { LATE, within } from '../async/deadline.js';
import { messageOf } from '../async/failure.js';
import { SingleFlight } from '../async/single-flight.js';
import { limits } from '../config/limits.js';
import type { Settings } from '../config/settings.js';
import { type Digest, shortDigest } from '../oci/digest.js';
import { badGateway } from '../oci/errors.js';
import type { Manifest } from '../oci/manifest.js';
import type { Activity } from '../status/activity.js';
import { formatBytes, formatDuration } from '../status/format.js';
import type { Log } from '../status/log.js';
import type { DeliveryRow } from '../store/catalog.js';
import { digestsIn, type ImageStore } from '../store/image-store.js';
import { importArchive } from './archive.js';
import { inspect, type LocalImage } from './images.js';
import type { PushRoute } from './push-route.js';
import type { Transfer } from './push.js';
import { exportIsFaster, rememberLayers, withTrueLayerTypes } from './pushed-layers.js';
import type { TransferMonitor } from './transfer-monitor.js';
import { WarmUp } from './warm-up.js';

type Method = DeliveryRow['method'];

/** An export goes first, so that an image keeps its digest when a push follows to warm the daemon up. */
const METHODS: Method[] = ['export', 'push', 'compressed push'];

interface Parts {
  settings: Settings;
  store: ImageStore;
  route: PushRoute;
  monitor: TransferMonitor;
  activity: Activity;
  log: Log;
}

/** Brings images from the daemon into the store: one delivery an image, shared by all who wait for it. */
export class Deliveries {
  /** Deliveries that a client may be waiting for. */
  awaited = 0;
  private readonly flights = new SingleFlight<DeliveryRow>();
  private readonly warmUp: WarmUp;
  private closed = false;

  constructor(private readonly parts: Parts) {
    this.warmUp = new WarmUp(parts, (image) => this.by('push', image));
  }

  /** The record of an earlier delivery, if all of its content is still stored. */
  async recorded(
    image: LocalImage,
    store = this.parts.store,
    methods = METHODS,
  ): Promise<DeliveryRow | undefined> {
    for (const method of methods) {
      const row = await store.catalog.deliveries.get(image.id, method);
      if (row?.parts === image.parts && (await store.hasAll(digestsIn(row)))) return row;
    }
    return undefined;
  }

  async deliver(image: LocalImage): Promise<DeliveryRow> {
    return (
      (await this.recorded(image)) ??
      this.awaiting(this.flights.run(`${image.id}${image.parts}`, () => this.choose(image)))
    );
  }

  /** Delivers in whichever way brings out a given digest. The two ways give different ones. */
  async reproduce(image: LocalImage, digest: Digest): Promise<DeliveryRow | undefined> {
    const { catalog } = this.parts.store;
    const earlier = await Promise.all(METHODS.map((method) => catalog.deliveries.get(image.id, method)));
    const known = image.diffIds.includes(digest)
      ? 'export'
      : earlier.find((row) => row && digestsIn(row).includes(digest))?.method;
    // Only a push compresses as the classic store's own pushes did; only an export keeps a partial index.
    const pushable = !image.partial && (await this.mayPush(image));
    const method = pushable ? (known ?? 'push') : 'export';
    if (method === 'export' && !known && !(await image.engine.info()).containerdStore) return undefined;
    let row = await this.awaiting(this.by(method, image));
    if (
      !known &&
      method === 'push' &&
      row.blobs.some((blob) => image.diffIds.includes(blob)) &&
      !digestsIn(row).includes(digest)
    )
      row = await this.awaiting(this.by('compressed push', image));
    return digestsIn(row).includes(digest) ? row : undefined;
  }

  private async awaiting<T>(work: Promise<T>): Promise<T> {
    this.awaited++;
    return work.finally(() => this.awaited--);
  }

  private async mayPush({ engine }: LocalImage): Promise<boolean> {
    const { route, settings } = this.parts;
    const { transfer } = settings.docker;
    if (transfer === 'push') return route.isOpen(engine, limits.daemonAnswer);
    return transfer === 'auto' && !engine.isPodman && route.isOpen(engine);
  }

  private async choose(image: LocalImage): Promise<DeliveryRow> {
    const { store, settings, route, log } = this.parts;
    const { transfer } = settings.docker;
    const mayPush = await this.mayPush(image);
    if (transfer === 'push' && !mayPush) {
      throw badGateway(
        `daemon push failed: the daemon cannot reach the proxy's loopback port; set docker.transfer: auto (${route.relay.obstacle})`,
      );
    }
    if (!mayPush) return this.by('export', image);
    const { containerdStore } = await image.engine.info();
    await this.warmUp.helpFor(image);
    if (transfer === 'auto' && !containerdStore && (await exportIsFaster(store, image))) {
      const started = performance.now();
      const row = await this.by('export', image);
      this.warmUp.begin(image, performance.now() - started);
      return row;
    }
    // A push would pick one platform by itself, or fail, where an export sends all that there are.
    if (transfer === 'auto' && image.partial) return this.by('export', image);
    const mayExport = transfer === 'auto' && route.isRelayed;
    // A small edit must not queue behind another image's layers.
    if (mayExport && route.relay.isBusy && !containerdStore) return this.by('export', image);
    return this.by('push', image).catch((error: unknown) => {
      if (mayExport && !this.closed) {
        log.info(`exporting ${image.name}, since the relay did not carry it: ${messageOf(error)}`);
        return this.by('export', image);
      }
      // Before Docker 28, that failure is the only sign of a partial image.
      if (transfer === 'auto' && containerdStore && /content digest \S+ not found/.test(messageOf(error))) {
        return this.by('export', image);
      }
      throw error;
    });
  }

  private by(way: Method, image: LocalImage): Promise<DeliveryRow> {
    const { store, monitor, activity, log } = this.parts;
    const method = way === 'export' ? 'export' : 'push';
    const run = async (): Promise<DeliveryRow> => {
      const started = performance.now();
      const root = await monitor.run(image, image.name, (transfer) => this.fetch(way, image, transfer));
      const { row, size } = await this.record(way, image, root);
      const ms = Math.round(performance.now() - started);
      activity.delivered(method, ms);
      log.info(
        { event: 'delivery', image: image.name, id: image.id, digest: row.digest, method, ms },
        `delivered ${image.name} (${shortDigest(image.id)}, ${formatBytes(size)}) by ${method} in ${formatDuration(ms)}`,
      );
      return row;
    };
    return this.flights.run(`${image.id}${image.parts} ${way}`, async () => {
      try {
        return (await this.recorded(image, store, [way])) ?? (await (store.evictor?.pausedFor(run) ?? run()));
      } catch (error) {
        activity.deliveries.add('failed');
        const isGone =
          (await within(limits.daemonGlance, inspect(image.engine, image.id)).catch(() => LATE)) ===
          undefined;
        throw badGateway(
          `daemon ${method} failed: ${isGone ? 'the image was removed from the daemon' : messageOf(error)}`,
        );
      }
    });
  }

  private async fetch(method: Method, image: LocalImage, transfer: Transfer): Promise<Manifest> {
    const { store, route } = this.parts;
    if (method === 'export') {
      const path = `/images/${image.id}/get`;
      const open = (): ReturnType<typeof image.engine.stream> =>
        image.engine.stream({ path, signal: transfer.signal });
      return importArchive(store, { ...image, open, progress: (bytes) => transfer.progress(bytes) });
    }
    const pushed = await route.deliver(
      image,
      transfer,
      method === 'compressed push' ? image.diffIds : undefined,
    );
    if (pushed.config?.digest !== image.id) return pushed;
    await rememberLayers(store, image.diffIds, pushed.blobs.slice(1));
    const manifest = withTrueLayerTypes(pushed, image);
    if (manifest !== pushed) await store.addBytes(manifest.bytes);
    return manifest;
  }

  private async record(
    method: Method,
    image: LocalImage,
    root: Manifest,
  ): Promise<{ row: DeliveryRow; size: number }> {
    const { store } = this.parts;
    const tree = await store.tree(root);
    const attestations = root.children
      .filter(({ platform }) => platform?.os === 'unknown')
      .map(({ digest }) => digest);
    const runnable = tree.manifests.filter(
      (manifest) => manifest.isWholeImage && !attestations.includes(manifest.digest),
    );
    if (runnable.length === 0)
      throw new Error(`the daemon lacks ${tree.missing[0] ?? 'the content'} of this image`);
    // With one platform of an index, the tag gives that one, as `docker run` would.
    const answer = tree.missing.length > 0 && runnable.length === 1 ? runnable[0]! : root;
    const manifests = tree.manifests.map(({ digest, mediaType }) => ({ digest, mediaType }));
    const row = {
      imageId: image.id,
      method,
      parts: image.parts,
      digest: answer.digest,
      manifests,
      blobs: tree.blobs,
    };
    await store.catalog.deliveries.put(row);
    store.evictor?.lease(image.name, digestsIn(row));
    return { row, size: tree.size };
  }

  /** Stops what is running, and waits for its temporary tags to go. */
  async close(): Promise<void> {
    this.closed = true;
    this.parts.monitor.stop();
    await Promise.all([this.warmUp.close(), this.flights.settled()]);
  }
}
