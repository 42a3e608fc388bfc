import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { defaultTimeouts } from '../../dist/base/timeouts.js';
import { Catalog } from '../../dist/content/store/catalog.js';
import { DiskStore } from '../../dist/content/store/disk/disk-store.js';
import { Evictor, RECORDS_SHARE } from '../../dist/content/store/cleanup/evictor.js';
import { content, image, MANIFEST } from '../rig/images.js';
import { folder, run, waitFor } from '../rig/processes.js';
import { startRegistry } from '../rig/registry.js';
import { startMeasured } from './fixtures.js';
import { timeToAnswer } from './latency.js';
import { alternate, milliseconds, reportRatio } from './report.js';

/** A store of ten blobs a tag, with all their records. Blobs are written directly, to skip 50,000 flushes. */
async function fill(tags) {
  const dataDir = folder();
  const catalog = new Catalog((await DiskStore.open(dataDir)).records);
  for (let index = 0; index < tags; index++) {
    const repository = `up.registry.test/filler${Math.floor(index / 10)}`;
    const blobs = Array.from({ length: 9 }, () => content('application/octet-stream', randomBytes(1000)));
    const [config, ...layers] = blobs.map(({ descriptor }) => descriptor);
    const manifest = content(MANIFEST, { schemaVersion: 2, config, layers });
    for (const { digest, bytes } of [manifest, ...blobs]) {
      mkdirSync(join(dataDir, 'blobs/sha256', digest.slice(7, 9)), { recursive: true });
      writeFileSync(join(dataDir, 'blobs/sha256', digest.slice(7, 9), digest.slice(7)), bytes);
    }
    await Promise.all([
      ...blobs.flatMap(({ digest }) => [
        catalog.blobs.cache.put({ repository, digest }),
        catalog.sharedBlobs.put({ subject: '', name: digest }),
      ]),
      catalog.manifests.cache.put({ repository, digest: manifest.digest, mediaType: MANIFEST }),
      catalog.tagRecords.cached('cache', repository, String(index), manifest.digest),
    ]);
  }
  return dataDir;
}

export async function storeSize(t) {
  const registry = await startRegistry(t, { quiet: true });
  const folders = { usual: await fill(500), large: await fill(5000) };
  await run(['sync']);
  async function compare(work, rounds, prepare) {
    const { usual, large } = await alternate(rounds, {
      usual: await prepare(folders.usual),
      large: await prepare(folders.large),
    });
    reportRatio(`${work} with 50,000 blobs`, large, 'with 5,000', usual, 'ms', { atMost: 1.5 });
  }

  await compare('Start-up', 9, (dataDir) => () => timeToAnswer(['--data-dir', dataDir], '/healthz'));

  const proxies = [];
  await compare('A cold pull', 40, async (dataDir) => {
    const proxy = await startMeasured(t, { dataDir, registries: { 'up.registry.test': registry.settings } });
    proxies.push(proxy);
    await waitFor('the size', async () => (await proxy.direct('/api/status')).json.store.size);
    return () =>
      image([1000, 1000])
        .then((made) => registry.put('app:1', made))
        .then(() => milliseconds(() => proxy.pull('up.registry.test/app:1')));
  });
  await Promise.all(proxies.map((proxy) => proxy.stop()));

  await compare('Evicting 50 blobs', 40, async (dataDir) => {
    const store = await DiskStore.open(dataDir);
    let maxSize = Infinity;
    const evictor = new Evictor(store, () => maxSize, new Catalog(store.records), defaultTimeouts, console);
    t.teardown(() => evictor.close());
    await evictor.load();
    return () => {
      // These blobs are so small that their records take all of their share of the budget.
      const blobBytes = () => evictor.size - store.records.size;
      const wanted = blobBytes() - 50_000;
      maxSize = wanted / (1 - RECORDS_SHARE);
      return milliseconds(() => evictor.trim()).finally(() => assert.ok(blobBytes() <= wanted));
    };
  });
}
