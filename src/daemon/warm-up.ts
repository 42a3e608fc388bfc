import pLimit from 'p-limit';
import { messageOf } from '../async/failure.js';
import type { Digest } from '../oci/digest.js';
import type { Activity } from '../status/activity.js';
import { formatDuration } from '../status/format.js';
import type { Log } from '../status/log.js';
import type { ImageStore } from '../store/image-store.js';
import type { LocalImage } from './images.js';
import { offerOf } from './pull-back.js';
import type { PushRoute } from './push-route.js';
import { exportIsFaster, rememberLayers, storedLayers } from './pushed-layers.js';

const IDLE_BEFORE_PUSH = 3000;
/** A pull back takes about twice as long as the export did. Edits wait for it, so a far slower one is given up. */
const PULL_BACK_PATIENCE = { timesExport: 8, atLeast: 15_000 };

interface Parts {
  store: ImageStore;
  route: PushRoute;
  activity: Activity;
  log: Log;
}

/** After an export, has the classic store learn which layers we hold, so that the next edit is one small push. */
export class WarmUp {
  private readonly pulling = new Map<LocalImage, Promise<void>>();
  private readonly oneAtATime = pLimit(1);
  private readonly toPush = new Map<string, LocalImage>();
  private readonly closed = new AbortController();
  private timer?: NodeJS.Timeout;

  constructor(
    private readonly parts: Parts,
    private readonly push: (image: LocalImage) => Promise<unknown>,
  ) {}

  begin(image: LocalImage, exportTime: number): void {
    const { route, log } = this.parts;
    if (!route.isNear(image.engine)) return this.pushWhenIdle(image);
    const patience = Math.max(PULL_BACK_PATIENCE.atLeast, PULL_BACK_PATIENCE.timesExport * exportTime);
    const work = this.oneAtATime(() => this.pullBack(image, Math.round(patience))).catch((error: unknown) => {
      log.debug(`the daemon did not pull back the layers of ${image.name}: ${messageOf(error)}`);
      this.pushWhenIdle(image);
    });
    this.pulling.set(
      image,
      work.finally(() => this.pulling.delete(image)),
    );
  }

  /** Waits for a pull back that will spare this image an export, and for no other. */
  async helpFor(image: LocalImage): Promise<void> {
    const { store } = this.parts;
    if (this.pulling.size === 0 || !(await exportIsFaster(store, image))) return;
    const coming = new Set<Digest>();
    for (const [{ diffIds }, work] of [...this.pulling]) {
      for (const diffId of diffIds) coming.add(diffId);
      if (!(await exportIsFaster(store, image, coming))) return work;
    }
  }

  private async pullBack(image: LocalImage, patience: number): Promise<void> {
    const { store, route, log } = this.parts;
    const started = performance.now();
    this.closed.signal.throwIfAborted();
    const layers = await storedLayers(store, image);
    const signal = AbortSignal.any([this.closed.signal, AbortSignal.timeout(patience)]);
    const offer = offerOf(image.engine, layers, image.diffIds);
    await route.pullBack(image.engine, offer, { signal, progress: () => undefined });
    await rememberLayers(store, image.diffIds, layers);
    const time = formatDuration(Math.round(performance.now() - started));
    log.info(
      { event: 'warm-up', image: image.name },
      `the daemon has pulled back the layers of ${image.name} in ${time}, so edits are small pushes`,
    );
  }

  /** The slow way: the daemon compresses every layer. */
  private pushWhenIdle(image?: LocalImage): void {
    if (image) this.toPush.set(image.name, image);
    clearTimeout(this.timer);
    if (this.closed.signal.aborted || this.toPush.size === 0) return;
    this.timer = setTimeout(() => {
      const [next] = this.toPush.values();
      if (!next || this.parts.activity.tasks.size > 0) return this.pushWhenIdle();
      this.toPush.delete(next.name);
      void this.push(next)
        .catch((error: unknown) => this.parts.log.debug(`warm-up of ${next.name}: ${messageOf(error)}`))
        .finally(() => this.pushWhenIdle());
    }, IDLE_BEFORE_PUSH).unref();
  }

  /** Waits for the temporary image to go. */
  async close(): Promise<void> {
    this.closed.abort();
    clearTimeout(this.timer);
    await Promise.all(this.pulling.values());
  }
}
