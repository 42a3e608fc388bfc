import t from 'tap';
import { BestEffortStore } from '../../../dist/content/store/best-effort.js';
import { DiskStore } from '../../../dist/content/store/disk/disk-store.js';
import { onDisk } from '../../../dist/content/store/disk/files.js';
import { defaultTimeouts } from '../../../dist/base/timeouts.js';
import { digestOf } from '../../rig/images.js';
import { folder, gate, sleep } from '../../rig/processes.js';

const BYTES = Buffer.from('cached');
const DIGEST = digestOf(BYTES);

async function cacheWithBlob() {
  const disk = await DiskStore.open(folder());
  const staged = await disk.stage();
  await staged.writeAll([BYTES]);
  await disk.add(staged, DIGEST);
  await staged.close();
  const warnings = [];
  return {
    cache: new BestEffortStore(
      disk,
      { ...defaultTimeouts, storeAnswer: 1000 },
      { warn: (_, text) => warnings.push(text) },
    ),
    warnings,
  };
}

await t.test('a disk with a long queue that moves is still used', async (t) => {
  const { cache, warnings } = await cacheWithBlob();
  const queue = Array.from({ length: 90 }, () => onDisk(() => sleep(50)));
  const [size, staged] = await Promise.all([cache.sizeOf(DIGEST), cache.stage(), ...queue]);
  await staged.close();
  t.equal(size, BYTES.length);
  t.same(warnings, []);
});

await t.test('a process that was too busy to listen does not blame the disk', async (t) => {
  const { cache, warnings } = await cacheWithBlob();
  const opening = cache.open(DIGEST);
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1300);
  const content = await opening;
  t.equal(content?.size, BYTES.length);
  await content?.close();
  t.same(warnings, []);
});

await t.test('a queue that stands still is given up on', async (t) => {
  const { cache, warnings } = await cacheWithBlob();
  const thaw = gate();
  const hung = Array.from({ length: 3 }, () => onDisk(() => thaw));
  t.equal(await cache.sizeOf(DIGEST), undefined);
  t.match(warnings, [/no answer in 1 s/]);
  t.notOk(cache.usable);
  thaw.open();
  await Promise.all(hung);
});
