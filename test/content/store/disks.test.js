// The store on disks that fail, as only root can make them.
import '../../rig/isolate.js';
import t from 'tap';
import { freshImages, image } from '../../rig/images.js';
import { file, folder, run, waitFor } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';
import { startRegistry } from '../../rig/registry.js';
import { testTimeouts } from '../../rig/timeouts.js';
import { expectWarnings } from '../../rig/warnings.js';

const registry = await startRegistry(t);
const UP = 'up.registry.test';
const registries = { [UP]: registry.settings };
const fresh = freshImages(registry, UP);

await t.test('pulls pass a disk that is frozen, or read-only from the start', async (t) => {
  expectWarnings(t, 'cache-bypassed');
  const [dataDir, disk] = [folder(), file('')];
  await run(['sh', '-ec', `truncate -s 64M ${disk}; mkfs.ext4 -q ${disk}; mount -o loop ${disk} ${dataDir}`]);
  const proxy = await startProxy(t, { registries, dataDir }, { ownProcess: true });
  const cached = await fresh();
  await proxy.pull(cached.name);
  await proxy.restart({}, { storeAnswer: 500, storeTransfer: 1000, lastByteHold: 200 });
  await run(['fsfreeze', '-f', dataDir]);
  try {
    for (const { name, digest } of [await fresh({ layers: [1e6] }), await fresh(), cached])
      t.equal((await proxy.pull(name)).digest, digest);
  } finally {
    await run(['fsfreeze', '-u', dataDir]);
  }
  await proxy.stop();
  await run(['mount', '-o', 'remount,ro', dataDir]);
  await proxy.start({}, testTimeouts);
  t.same(
    [(await proxy.pull(cached.name)).source, (await proxy.pull((await fresh()).name)).source],
    ['cache', 'upstream'],
  );
});

await t.test("a cache that can't be written never fails a pull", async (t) => {
  expectWarnings(t, 'cache-bypassed');
  const dataDir = folder();
  await run(['mount', '-t', 'tmpfs', '-o', 'size=2m', 'tmpfs', dataDir]);
  const other = await startProxy(t, { dataDir, registries });
  await registry.put('huge:1', await image([6_000_000]));
  await t.resolves(
    Promise.all([1, 2, 3].map(() => other.pull(`${UP}/huge:1`))),
    'the disk fills under the download',
  );
  t.match((await other.logged('cache-bypassed')).msg, /cannot use the cache.*ENOSPC/);
  await waitFor('temporary files to go', () => other.temporaryFiles().length === 0);
  await run(['mount', '-o', 'remount,ro', dataDir]);
  await t.resolves(other.pull((await fresh()).name), 'the disk is read-only');
  t.equal((await other.direct('/readyz')).status, 503);
});
