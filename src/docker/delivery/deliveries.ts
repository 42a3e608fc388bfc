import type { Readable } from 'node:stream';
import { inTime } from '../../base/async/deadline.js';
import { Emitter } from '../../base/async/emitter.js';
import { SingleFlight } from '../../base/async/single-flight.js';
import type { Context } from '../../base/context.js';
import { messageOf } from '../../base/errors.js';
import { type Digest, shortDigest } from '../../base/oci/digest.js';
import { RegistryError } from '../../base/oci/errors.js';
import type { Manifest } from '../../base/oci/manifest.js';
import type { Settings } from '../../base/settings/settings.js';
import { formatBytes, formatDuration } from '../../base/status/format.js';
import { digestsIn, type Hold, type ImageStore } from '../../content/store/image-store.js';
import type { DeliveryRow } from '../../content/store/rows.js';
import { inspect, type LocalImage } from '../daemon/images/inspect.js';
import { save, type Transfer } from '../daemon/transfers.js';
import { importArchive } from './import-archive.js';
import { exportIsFaster, rememberLayers, withTrueLayerTypes } from './known-layers.js';
import { PullBack } from './pull-back.js';
import { pushImage, type PushParts } from './push/push-image.js';
import { findDelivery, type Method, METHODS, recordDelivery } from './records.js';
import type { TransferMonitor } from './transfer-monitor.js';

export class DeliveryFailure extends RegistryError {
  constructor(
    method: 'push' | 'export',
    readonly reason: string,
  ) {
    super(502, 'UNAVAILABLE', `daemon ${method} failed: ${reason}`);
  }
}

interface Parts extends Pick<Context, 'timeouts' | 'activity' | 'log'> {
  settings: Pick<Settings, 'docker'>;
  store: ImageStore;
  push: PushParts;
  monitor: TransferMonitor;
}

/**
 * Brings an image from the daemon into the store, by a push or an export. It chooses the method, and all who ask for
 * the same image share one delivery. docs/how-it-works.md explains the choice.
 */
export class Deliveries extends Emitter<{ delivered: [LocalImage, DeliveryRow] }> {
  /** How many deliveries a client may be waiting for. Shutdown keeps the port open for those. */
  awaited = 0;
  private readonly flights = new SingleFlight<DeliveryRow>();
  private readonly pullBack: PullBack;
  private closed = false;

  constructor(private readonly parts: Parts) {
    super();
    this.pullBack = new PullBack(parts, (image) => this.deliverBy('push', image));
  }

  async deliver(image: LocalImage): Promise<DeliveryRow> {
    return (
      (await findDelivery(this.parts.store, image)) ??
      this.awaiting(this.flights.run(`${image.id}${image.parts}`, () => this.deliverByBestMethod(image)))
    );
  }

  /** As `deliver`, for a caller that goes on to read the image's blobs. They are under its hold. */
  async deliverHeld(image: LocalImage, hold: Hold): Promise<DeliveryRow> {
    const row = await this.deliver(image);
    hold.add(...digestsIn(row));
    if (await this.parts.store.hasAll(digestsIn(row))) return row;
    const again = await this.deliver(image);
    hold.add(...digestsIn(again));
    return again;
  }

  /**
   * Delivers an image so that the result has a given digest, if any method does. A push and an export of one image
   * give different digests.
   */
  async reproduce(image: LocalImage, digest: Digest): Promise<DeliveryRow | undefined> {
    const { catalog } = this.parts.store;
    const earlier = await Promise.all(METHODS.map((method) => catalog.deliveries.get(image.id, method)));
    const known = image.diffIds.includes(digest)
      ? 'export'
      : earlier.find((row) => row && digestsIn(row).includes(digest))?.method;
    // A digest from a registry is usually that of a push. But if the daemon holds only some platforms, only an
    // export keeps the index.
    const pushable = !image.partial && (await this.mayPush(image));
    const method = pushable ? (known ?? 'push') : 'export';
    if (method === 'export' && !known && !(await image.engine.info()).containerdStore) return undefined;
    let row = await this.awaiting(this.deliverBy(method, image));
    if (
      !known &&
      method === 'push' &&
      row.blobs.some((blob) => image.diffIds.includes(blob)) &&
      !digestsIn(row).includes(digest)
    )
      row = await this.awaiting(this.deliverBy('compressed push', image));
    await this.cleanedUp(image);
    return digestsIn(row).includes(digest) ? row : undefined;
  }

  /** Resolves once the image's deliveries have left nothing behind in the daemon. */
  cleanedUp(image: LocalImage): Promise<void> {
    return this.parts.push.temporaryTags.removed(image);
  }

  private async awaiting<T>(work: Promise<T>): Promise<T> {
    this.awaited++;
    return work.finally(() => this.awaited--);
  }

  private async mayPush({ engine }: LocalImage): Promise<boolean> {
    const { route } = this.parts.push;
    const { transfer } = this.parts.settings.docker;
    if (transfer === 'push') return route.open(engine, this.parts.timeouts.daemonAnswer);
    return transfer === 'auto' && !engine.isPodman && route.open(engine);
  }

  private async deliverByBestMethod(image: LocalImage): Promise<DeliveryRow> {
    const { route, relay } = this.parts.push;
    const { transfer } = this.parts.settings.docker;
    const mayPush = await this.mayPush(image);
    if (transfer === 'push' && !mayPush) {
      throw new DeliveryFailure(
        'push',
        `the daemon cannot reach the proxy's loopback port; set docker.transfer: auto (${route.obstacleOn(image.engine)})`,
      );
    }
    if (!mayPush) return this.deliverBy('export', image);
    await this.pullBack.waitIfUseful(image);
    if (transfer === 'push') return this.deliverBy('push', image);

    const { containerdStore } = await image.engine.info();
    if (!containerdStore && (await exportIsFaster(this.parts.store, image))) {
      const started = performance.now();
      const row = await this.deliverByEither('export', 'push', image);
      if (row.method === 'export') this.pullBack.begin(image, performance.now() - started);
      return row;
    }
    // The relay carries one push at a time, and a small edit must not wait behind another image's layers.
    const wouldWait = route.isRelayed && relay.isBusy && !containerdStore;
    // If the daemon holds only some platforms, a push picks one of them or fails, but an export sends them all.
    return image.partial || wouldWait
      ? this.deliverByEither('export', 'push', image)
      : this.deliverByEither('push', 'export', image);
  }

  /** Each method has images that it can't carry. If both fail, the first one's error is thrown. */
  private async deliverByEither(first: Method, second: Method, image: LocalImage): Promise<DeliveryRow> {
    try {
      return await this.deliverBy(first, image);
    } catch (error) {
      // A daemon that hangs would only keep the client waiting for as long again.
      if (this.closed || (await this.stillHas(image)) !== true) throw error;
      this.parts.log.info(
        { event: 'delivery-retry', image: image.name, method: second },
        `trying to ${second} ${image.name}, since the ${messageOf(error)}`,
      );
      return this.deliverBy(second, image).catch(() => Promise.reject(error as Error));
    }
  }

  private deliverBy(way: Method, image: LocalImage): Promise<DeliveryRow> {
    const { store, monitor, activity, log } = this.parts;
    const method = way === 'export' ? 'export' : 'push';
    const run = async (hold: Hold): Promise<DeliveryRow> => {
      const started = performance.now();
      const root = await monitor.run(image, (transfer) => this.fetch(way, image, transfer, hold));
      const { row, size } = await recordDelivery(store, way, image, root);
      const ms = Math.round(performance.now() - started);
      activity.delivered(method, ms);
      this.notify('delivered', image, row);
      log.info(
        { event: 'delivery', image: image.name, id: image.id, digest: row.digest, method, ms },
        `delivered ${image.name} (${shortDigest(image.id)}, ${formatBytes(size)}) by ${method} in ${formatDuration(ms)}`,
      );
      return row;
    };
    return this.flights.run(`${image.id}${image.parts} ${way}`, async () => {
      try {
        return (await findDelivery(store, image, [way])) ?? (await store.holding(run));
      } catch (error) {
        activity.deliveries.add('failed');
        const isGone = (await this.stillHas(image)) === false;
        throw new DeliveryFailure(
          method,
          isGone ? 'the image was removed from the daemon' : messageOf(error),
        );
      }
    });
  }

  /** Undefined if the daemon does not say. */
  private async stillHas({ engine, id }: LocalImage): Promise<boolean | undefined> {
    return inTime(this.parts.timeouts.daemonGlance, inspect(engine, id)).then(Boolean, () => undefined);
  }

  private async fetch(method: Method, image: LocalImage, transfer: Transfer, hold: Hold): Promise<Manifest> {
    const { store, push } = this.parts;
    if (method === 'export') {
      const { id, diffIds } = image;
      const open = (): Promise<Readable> => save(image, transfer);
      return importArchive(store, { id, diffIds, open, hold, progress: (bytes) => transfer.progress(bytes) });
    }
    const hidden = method === 'compressed push' ? image.diffIds : undefined;
    const pushed = await pushImage(push, image, transfer, { hold, hidden });
    if (pushed.config?.digest !== image.id) return pushed;
    await rememberLayers(store, image.diffIds, pushed.blobs.slice(1));
    const manifest = withTrueLayerTypes(pushed, image);
    hold.add(manifest.digest);
    if (manifest !== pushed) await store.addBytes(manifest.bytes);
    return manifest;
  }

  /** Aborts the running deliveries, and waits until their temporary tags are removed. */
  async close(): Promise<void> {
    this.closed = true;
    this.parts.monitor.stop();
    await Promise.all([this.pullBack.close(), this.flights.settled()]);
    await this.parts.push.temporaryTags.removed();
  }
}
