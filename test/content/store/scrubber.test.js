import { statSync, writeFileSync } from 'node:fs';
import t from 'tap';
import { Scrubber } from '../../../dist/content/store/cleanup/scrubber.js';
import { DiskStore } from '../../../dist/content/store/disk/disk-store.js';
import { digestOf } from '../../rig/images.js';
import { folder, waitFor } from '../../rig/processes.js';
import { testTimeouts } from '../../rig/timeouts.js';

const BYTES = Buffer.from('the whole layer');
const DIGEST = digestOf(BYTES);

async function storedBlob(timeouts) {
  const disk = await DiskStore.open(folder());
  const staged = await disk.stage();
  await staged.writeAll([BYTES]);
  await disk.add(staged, DIGEST).finally(() => staged.close());
  const events = [];
  const scrubber = new Scrubber(
    disk,
    { isPinned: () => false, remove: (digest) => disk.remove(digest) },
    { ...testTimeouts, ...timeouts },
    { error: ({ event }) => events.push(event) },
  );
  const damage = () => writeFileSync(disk.pathOf(DIGEST), Buffer.alloc(BYTES.length));
  return { disk, scrubber, events, damage };
}

await t.test('an instant retry waits for the check, though upkeep has set the times since', async (t) => {
  const { disk, scrubber, events, damage } = await storedBlob({ rehash: 600_000 });
  const changedAt = () => statSync(disk.pathOf(DIGEST)).ctimeMs;
  const storedAt = changedAt();
  await waitFor('a later write', () => (damage(), changedAt() !== storedAt));
  await disk.markUsed(DIGEST, Date.now());
  scrubber.served(DIGEST);
  await scrubber.beforeServing(DIGEST);
  t.same([events, await disk.sizeOf(DIGEST)], [['damaged'], undefined]);
});

await t.test("damage that the file's times don't show is found when its next check is due", async (t) => {
  const { disk, scrubber, events, damage } = await storedBlob({ rehash: 50 });
  // The two share one look at the file, so the write falls between that look and the change of its times.
  await Promise.all([disk.stat(DIGEST).then(damage), disk.markUsed(DIGEST, Date.now())]);
  t.equal(disk.checked.get(DIGEST).ctime, statSync(disk.pathOf(DIGEST)).ctimeMs, 'it looks untouched');
  await waitFor('the check', () => (scrubber.served(DIGEST), events.length > 0));
  t.same([events, await disk.sizeOf(DIGEST)], [['damaged'], undefined]);
});
