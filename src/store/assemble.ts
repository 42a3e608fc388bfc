import { join } from 'node:path';
import type { Context } from '../status/context.js';
import { BestEffortStore, Cache } from './best-effort.js';
import { Catalog } from './catalog.js';
import { Collector } from './collector.js';
import { DiskStore } from './disk-store.js';
import { Evictor } from './evictor.js';
import { ImageStore } from './image-store.js';
import { RecordSweeper } from './record-sweeper.js';
import { RegistryStore } from './registry-store.js';
import type { Send } from './remote-repository.js';
import { Scrubber } from './scrubber.js';

export interface Stores {
  /** Fails as the store does. For what has no other source. */
  store: ImageStore;
  cache: Cache;
  collector: Collector;
  sweeper?: RecordSweeper;
}

/** `connect` gives the client of `store.registry`, for one of its repositories at a time. */
export async function openStore(
  { settings, log, cleanup }: Context,
  connect: (url: URL) => (repository: string) => Send,
): Promise<Stores> {
  const { registry: url } = settings.store;
  const backend = url
    ? await RegistryStore.open(url, connect(url), join(settings.dataDir, 'tmp'))
    : await DiskStore.open(settings.dataDir);
  const catalog = new Catalog(backend.records);
  let evictor, scrubber, sweeper;
  if (backend instanceof DiskStore) {
    const made = (evictor = new Evictor(
      backend,
      () => settings.store.maxSize,
      () => catalog.pins(),
      log,
    ));
    cleanup.add(() => made.close());
    scrubber = new Scrubber(backend, evictor, log);
    sweeper = new RecordSweeper(backend.records, evictor, catalog);
  }
  const store = new ImageStore(backend, catalog, evictor, scrubber);
  const cache = new Cache(new BestEffortStore(backend, log), evictor, scrubber);
  return {
    store,
    cache,
    sweeper,
    collector: new Collector(store, () => settings.store.keepReplaced, sweeper),
  };
}
