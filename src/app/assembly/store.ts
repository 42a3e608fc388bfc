import { join } from 'node:path';
import { within } from '../../base/async/deadline.js';
import type { Context } from '../../base/context.js';
import { BestEffortStore, Cache } from '../../content/store/best-effort.js';
import { Catalog } from '../../content/store/catalog.js';
import { removeAbandonedFiles } from '../../content/store/cleanup/abandoned-files.js';
import { Evictor } from '../../content/store/cleanup/evictor.js';
import { GarbageCollector } from '../../content/store/cleanup/garbage-collector.js';
import { Scrubber } from '../../content/store/cleanup/scrubber.js';
import { StaleRecords } from '../../content/store/cleanup/stale-records.js';
import { DiskStore } from '../../content/store/disk/disk-store.js';
import { BuildHistory } from '../../content/store/history/build-history.js';
import { StoredBuilds } from '../../content/store/history/stored-builds.js';
import { ImageStore } from '../../content/store/image-store.js';
import { RegistryStore } from '../../content/store/registry/registry-store.js';
import type { UpstreamPool } from '../../content/upstream/pool.js';
import { BlobUploads } from '../../proxy/registry/push/blob-uploads.js';

export interface Stores {
  /** Throws when the store fails. It is for content that has no other source: builds, and pushes by hand. */
  store: ImageStore;
  /** The same content, but a store that fails only seems empty. It is for what upstream can supply again. */
  cache: Cache;
  history: BuildHistory;
  storedBuilds: StoredBuilds;
  collector: GarbageCollector;
  uploads: BlobUploads;
}

export async function openStore(
  { settings, timeouts, log, cleanup }: Context,
  upstreams: UpstreamPool,
): Promise<Stores> {
  const { registry: url } = settings.store;
  const scratch = join(settings.dataDir, 'tmp');
  const backend = url
    ? await RegistryStore.open(url, upstreams.ofStore(url), scratch, timeouts)
    : await DiskStore.open(settings.dataDir);
  cleanup.add(removeAbandonedFiles(scratch, timeouts));
  const catalog = new Catalog(backend.records);
  const history = await BuildHistory.open(settings.dataDir, log);
  cleanup.add(() => within(timeouts.storeAnswer, history.saved()));

  // A registry trims and checks its own content.
  const disk = backend instanceof DiskStore ? backend : undefined;
  const evictor =
    disk &&
    new Evictor(
      disk,
      () => settings.store.maxSize,
      catalog,
      timeouts,
      log,
      () => storedBuilds.kept(),
    );
  const scrubber = evictor && new Scrubber(disk, evictor, timeouts, log);
  const staleRecords = evictor && new StaleRecords(disk.records, evictor, catalog);
  cleanup.add(() => evictor?.close());

  const store = new ImageStore(backend, catalog, evictor, scrubber);
  const storedBuilds: StoredBuilds = new StoredBuilds(history, store);
  const uploads = new BlobUploads(store, timeouts);
  cleanup.add(() => uploads.close());
  return {
    store,
    uploads,
    history,
    storedBuilds,
    cache: new Cache(new BestEffortStore(backend, timeouts, log), evictor, scrubber),
    collector: new GarbageCollector(
      store,
      storedBuilds,
      () => settings.store.keepReplaced,
      timeouts,
      staleRecords,
    ),
  };
}
