import { join } from 'node:path';
import type { Context } from '../status/context.js';
import { Catalog } from './catalog.js';
import { DiskStore } from './disk-store.js';
import { Evictor } from './evictor.js';
import { ImageStore } from './image-store.js';
import { RegistryStore } from './registry-store.js';
import type { Send } from './remote-repository.js';

/** `connect` gives the client of `store.registry`, for one of its repositories at a time. */
export async function openStore(
  { settings, log, cleanup }: Context,
  connect: (url: URL) => (repository: string) => Send,
): Promise<ImageStore> {
  const { registry: url, maxSize } = settings.store;
  if (url) {
    const backend = await RegistryStore.open(url, connect(url), join(settings.dataDir, 'tmp'));
    return new ImageStore(backend, new Catalog(backend.records));
  }
  const backend = await DiskStore.open(settings.dataDir);
  const catalog = new Catalog(backend.records);
  const evictor = new Evictor(backend, maxSize, () => catalog.pins(), log);
  cleanup.add(() => evictor.close());
  return new ImageStore(backend, catalog, evictor);
}
