import { readFileSync, writeFileSync } from 'node:fs';
import t from 'tap';
import { DiskStore } from '../../../dist/content/store/disk/disk-store.js';
import { digestOf } from '../../rig/images.js';
import { folder } from '../../rig/processes.js';

await t.test('a blob that was damaged while its use was saved is replaced by its next upload', async (t) => {
  const [disk, bytes] = [await DiskStore.open(folder()), Buffer.from('the whole layer')];
  const digest = digestOf(bytes);
  async function upload() {
    const staged = await disk.stage();
    await staged.writeAll([bytes]);
    await disk.add(staged, digest).finally(() => staged.close());
  }
  await upload();
  // The two share one look at the file, so the write falls between that look and the change of its times.
  await Promise.all([
    disk.stat(digest).then(() => writeFileSync(disk.pathOf(digest), 'damaged')),
    disk.markUsed(digest, Date.now()),
  ]);
  await upload();
  t.same(readFileSync(disk.pathOf(digest)), bytes);
});
