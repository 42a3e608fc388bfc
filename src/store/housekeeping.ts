import { messageOf } from '../async/failure.js';
import type { Context } from '../status/context.js';
import { formatBytes } from '../status/format.js';
import type { Stores } from './assemble.js';

const LOOK_EVERY = 5000;
const HOUR = 60 * 60 * 1000;

export function overBudgetNotice(pushed: number, maxSize: number): string | undefined {
  if (pushed <= maxSize) return undefined;
  return `images pushed by hand take ${formatBytes(pushed)}, over store.maxSize (${formatBytes(maxSize)}), and are never evicted; set store.keepReplaced to collect those whose tag was pushed over, or use: autoregistry rm IMAGE`;
}

/** The upkeep of a disk store that is being served. Each job waits twenty times as long as it last took. */
export function keepHouse(
  { settings, notices, log, cleanup }: Context,
  { store: { evictor }, collector, sweeper }: Stores,
): void {
  if (!evictor || !sweeper) return;
  let [sweptAt, collectedAt, idleUntil] = [0, 0, 0];
  const work = async (): Promise<void> => {
    await evictor.load();
    const { keepReplaced = Infinity } = settings.store;
    if (Date.now() > collectedAt + Math.min(HOUR, keepReplaced / 4)) {
      collectedAt = Date.now();
      await collector.collectReleased();
    }
    if (evictor.evictions !== sweptAt || sweeper.isOverShare) {
      sweptAt = evictor.evictions;
      await sweeper.sweep();
    }
    const notice =
      (evictor.size ?? 0) > evictor.maxSize && overBudgetNotice(evictor.pinnedSize, evictor.maxSize);
    if (notice) notices.raise('over budget', notice);
    else notices.clear('over budget');
  };
  const timer = setInterval(() => {
    const started = Date.now();
    if (started < idleUntil) return;
    idleUntil = Infinity;
    void work()
      .catch((error: unknown) => log.warn(`cannot sweep the store: ${messageOf(error)}`))
      .finally(() => (idleUntil = Date.now() + (sweeper.isOverShare ? 1 : 20) * (Date.now() - started)));
  }, LOOK_EVERY).unref();
  cleanup.add(() => clearInterval(timer));
}
