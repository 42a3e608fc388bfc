import { randomBytes } from 'node:crypto';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { readAtMost } from '../../../dist/base/oci/range.js';
import { loadSettings } from '../../../dist/base/settings/settings.js';
import { Activity } from '../../../dist/base/status/activity.js';
import { silentLog } from '../../../dist/base/status/log.js';
import { DiskStore } from '../../../dist/content/store/disk/disk-store.js';
import { RegistryStore } from '../../../dist/content/store/registry/registry-store.js';
import { UpstreamPool } from '../../../dist/content/upstream/pool.js';
import { digestOf } from '../../rig/images.js';
import { file, folder } from '../../rig/processes.js';
import { ALICE } from '../../rig/registry.js';
import { testTimeouts } from '../../rig/timeouts.js';

async function add(store, bytes, digest = digestOf(bytes)) {
  const staged = await store.stage();
  for (let start = 0; start < bytes.length; start += 70_000)
    await staged.write(bytes.subarray(start, start + 70_000));
  await store.add(staged, digest).finally(() => staged.close());
  return digest;
}

async function read(store, digest, range) {
  const content = await store.open(digest);
  return readAtMost(content.read(range), Infinity).finally(() => content.close());
}

async function all(rows) {
  const found = [];
  for await (const { id } of rows) found.push(id);
  return found.sort();
}

/** What every back end of the store must do. `registry` keeps the one of that name. */
export async function storeContract(t, backEnds, registry) {
  const parent = folder();
  const url = new URL(`${registry.url}/team/store`);
  const credentials = { username: ALICE.username, passwordFile: file(ALICE.password) };
  const config = file(
    JSON.stringify({ store: { registry: url, caFile: registry.settings.caFile, credentials } }),
  );
  const settings = await loadSettings({ config }, {});
  const upstreams = new UpstreamPool({
    settings,
    timeouts: testTimeouts,
    log: silentLog(),
    activity: new Activity(),
  });
  t.teardown(() => upstreams.close());

  const BACK_ENDS = {
    disk: () => DiskStore.open(join(parent, 'store')),
    registry: () => RegistryStore.open(url, upstreams.ofStore(url), folder(), testTimeouts),
  };

  for (const name of backEnds) {
    const open = BACK_ENDS[name];
    await t.test(`the ${name} store`, async (t) => {
      const store = await open();
      const bytes = randomBytes(3_500_000);

      await t.test('gives back what was added, whole or in part', async (t) => {
        t.same(
          [await store.sizeOf(digestOf(bytes)), await store.open(digestOf(bytes))],
          [undefined, undefined],
        );
        const [digest] = await Promise.all([add(store, bytes), add(store, bytes)]);
        t.equal(await store.sizeOf(digest), bytes.length);
        t.ok((await read(store, digest)).equals(bytes));
        t.ok((await read(store, digest, { start: 7, end: 2_200_000 })).equals(bytes.subarray(7, 2_200_000)));
        t.same(await read(store, await add(store, Buffer.alloc(0))), Buffer.alloc(0));
      });

      await t.test('refuses bytes that are not their digest', async (t) => {
        await t.rejects(add(store, Buffer.from('other'), digestOf('claimed')), { code: 'DIGEST_INVALID' });
        t.same(
          [await store.sizeOf(digestOf('claimed')), await store.sizeOf(digestOf('other'))],
          [undefined, undefined],
        );
      });

      await t.test('keeps records under any name, and lists them by group', async (t) => {
        const names = ['a', 'A', '../../../x', 'é\n/', 'n'.repeat(1000), ''];
        const key = (name, group = '../g') => ({ table: 'things', group, name });
        for (const [id, name] of names.entries()) await store.records.put(key(name), { id }, id % 2 === 0);
        await store.records.put(key('a', 'other'), { id: 9 }, false);
        await store.records.put(key('a'), { id: 7 }, false);
        await store.records.delete(key('A'));
        t.same(
          [
            await store.records.get(key('a')),
            await store.records.get(key('A')),
            await store.records.get(key('b')),
          ],
          [{ id: 7 }, undefined, undefined],
        );
        t.same(await all(store.records.list('things', '../g')), [2, 3, 4, 5, 7]);
        t.same(await all(store.records.list('nothing')), []);
        if (name === 'disk') t.same(readdirSync(parent), ['store']);
      });

      await t.test('opens again with everything', async (t) => {
        await registry.collectGarbage?.();
        const reopened = await open();
        await reopened.check();
        t.ok((await read(reopened, digestOf(bytes))).equals(bytes));
        t.same(await all(reopened.records.list('things')), [2, 3, 4, 5, 7, 9]);
      });
    });
  }

  await t.test('a registry that says for a moment that it lacks a blob is asked again', async (t) => {
    let refusals = 0;
    const sendFor = (repository) => (call) =>
      call.method === 'PUT' && call.path.includes('/manifests/') && refusals-- > 0
        ? Promise.resolve({ status: 400, discard() {} })
        : upstreams.ofStore(url)(repository)(call);
    const store = await RegistryStore.open(url, sendFor, folder(), testTimeouts);
    refusals = 1;
    t.equal(await store.sizeOf(await add(store, randomBytes(10))), 10);
    refusals = 2;
    await t.rejects(add(store, randomBytes(10)), /answered 400/);
  });
}
