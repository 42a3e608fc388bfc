import pLimit from 'p-limit';
import { activeTimeoutSignal } from '../../base/async/deadline.js';
import type { Context } from '../../base/context.js';
import { messageOf } from '../../base/errors.js';
import { type Digest, digestOf } from '../../base/oci/digest.js';
import { composeManifest, type Descriptor, OCI_CONFIG } from '../../base/oci/manifest.js';
import { formatDuration } from '../../base/status/format.js';
import { logFailure } from '../../base/status/log.js';
import type { ImageStore } from '../../content/store/image-store.js';
import type { Engine } from '../daemon/engine-api.js';
import type { LocalImage } from '../daemon/images/inspect.js';
import { pull, type Transfer } from '../daemon/transfers.js';
import { exportIsFaster, rememberLayers, storedLayers } from './known-layers.js';
import type { Offer } from './push/expected-pushes.js';
import type { PushParts } from './push/push-image.js';

/**
 * A pull back takes about twice as long as the export did. Edits wait for it, so it is given up if it takes far
 * longer.
 */
const TIMES_EXPORT = 8;

interface Parts extends Pick<Context, 'timeouts' | 'activity' | 'log'> {
  store: ImageStore;
  push: PushParts;
}

/**
 * A temporary image with these layers and a config of its own. The daemon would skip the pull if it had the config
 * already.
 */
function offerOf({ platform }: Engine, layers: Descriptor[], diffIds: string[]): Offer {
  const [os, architecture] = platform.split('/');
  const comment = 'A temporary image of autoregistry';
  const rootfs = { type: 'layers', diff_ids: diffIds };
  const config = Buffer.from(JSON.stringify({ architecture, os, comment, rootfs }));
  const descriptor = { mediaType: OCI_CONFIG, digest: digestOf(config), size: config.length };
  return { config, manifest: composeManifest(descriptor, layers) };
}

/**
 * Makes the edits after an export fast. Docker's classic image store leaves a layer out of a push only if it has once
 * pushed or pulled a blob for that layer, and an export is neither. So the daemon is made to pull its own layers back
 * from the proxy, uncompressed, as a temporary image. That takes a fifth of the time that compressing them would.
 */
export class PullBack {
  private readonly pulling = new Map<LocalImage, Promise<void>>();
  private readonly oneAtATime = pLimit(1);
  private readonly toPush = new Map<string, LocalImage>();
  private readonly closed = new AbortController();
  private timer?: NodeJS.Timeout;

  constructor(
    private readonly parts: Parts,
    private readonly deliverByPush: (image: LocalImage) => Promise<unknown>,
  ) {}

  begin(image: LocalImage, exportTime: number): void {
    const { push, timeouts, log } = this.parts;
    if (!push.route.isNear(image.engine)) return this.pushWhenIdle(image);
    const patience = Math.max(timeouts.shortestPullBack, TIMES_EXPORT * exportTime);
    const work = this.oneAtATime(() => this.pullBack(image, Math.round(patience))).catch((error: unknown) => {
      log.debug(
        { event: 'warm-up-failure', image: image.name },
        `the daemon did not pull back the layers of ${image.name}: ${messageOf(error)}`,
      );
      this.pushWhenIdle(image);
    });
    this.pulling.set(
      image,
      work.finally(() => this.pulling.delete(image)),
    );
  }

  /** If a pull back that is under way would let this image be pushed and not exported, waits for it. */
  async waitIfUseful(image: LocalImage): Promise<void> {
    const { store } = this.parts;
    if (this.pulling.size === 0 || !(await exportIsFaster(store, image))) return;
    const coming = new Set<Digest>();
    for (const [{ diffIds }, work] of [...this.pulling]) {
      for (const diffId of diffIds) coming.add(diffId);
      if (!(await exportIsFaster(store, image, coming))) return work;
    }
  }

  private async pullBack(image: LocalImage, patience: number): Promise<void> {
    const { store, log } = this.parts;
    const started = performance.now();
    this.closed.signal.throwIfAborted();
    const layers = await storedLayers(store, image);
    const signal = AbortSignal.any([this.closed.signal, activeTimeoutSignal(patience)]);
    const offer = offerOf(image.engine, layers, image.diffIds);
    await store.holding((hold) => {
      hold.add(...layers.map(({ digest }) => digest));
      return this.offer(image.engine, offer, { signal, progress: () => undefined });
    });
    await rememberLayers(store, image.diffIds, layers);
    const time = formatDuration(Math.round(performance.now() - started));
    log.info(
      { event: 'warm-up', image: image.name },
      `the daemon has pulled back the layers of ${image.name} in ${time}, so edits are small pushes`,
    );
  }

  private async offer(engine: Engine, offer: Offer, transfer: Transfer): Promise<void> {
    const { route, expectedPushes, temporaryTags } = this.parts.push;
    const { repository, carry } = await route.destinationFor(engine, transfer);
    const tag = temporaryTags.newTagForOwnImage();
    const name = `${repository}:${tag}`;
    const receive = (watched: Transfer): Promise<void> => pull(engine, name, watched, expectedPushes.login);
    await expectedPushes.expect(tag, () => temporaryTags.removingAfter(engine, name, () => carry(receive)), {
      offer,
    });
  }

  /**
   * The fallback where a pull back fails or the daemon is remote: a real push, once the proxy is idle. The daemon then
   * compresses every layer.
   */
  private pushWhenIdle(image?: LocalImage): void {
    if (image) this.toPush.set(image.name, image);
    clearTimeout(this.timer);
    if (this.closed.signal.aborted || this.toPush.size === 0) return;
    this.timer = setTimeout(() => {
      const [next] = this.toPush.values();
      if (!next || this.parts.activity.tasks.size > 0) return this.pushWhenIdle();
      this.toPush.delete(next.name);
      if (next.engine.isRetired) return this.pushWhenIdle();
      void this.deliverByPush(next)
        .catch(
          logFailure(this.parts.log, `warm-up of ${next.name}`, {
            event: 'warm-up-failure',
            image: next.name,
          }),
        )
        .finally(() => this.pushWhenIdle());
    }, this.parts.timeouts.idleBeforeWarmUp).unref();
  }

  /** Aborts the pull backs, and waits until their temporary images are removed. */
  async close(): Promise<void> {
    this.closed.abort();
    clearTimeout(this.timer);
    await Promise.all(this.pulling.values());
  }
}
