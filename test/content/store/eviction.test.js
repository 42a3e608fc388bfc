import { existsSync, utimesSync } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import t from 'tap';
import { image, layer, push } from '../../rig/images.js';
import { waitFor } from '../../rig/processes.js';
import { startProxy, urlOf } from '../../rig/proxy.js';
import { startDaemonStandIn } from '../../rig/stand-ins/daemon.js';
import { startRegistryStandIn } from '../../rig/stand-ins/registry.js';
import { answered, expectWarnings } from '../../rig/warnings.js';

const MB = 1_000_000;
const registry = await startRegistryStandIn(t);
const UP = 'up.registry.test';
const registries = { [UP]: registry.settings, 'dev.registry.test': { upstream: 'none' } };
const stored =
  (proxy) =>
  ({ digest }) =>
    existsSync(proxy.blobPath(digest));
const isWhole = (proxy, image) => [image, ...image.blobs].every(stored(proxy));

async function cache(proxy, name, parts) {
  const made = await registry.put(name, await image(parts));
  await proxy.pull(`${UP}/${name}`);
  return made;
}

await t.test(
  'the least recently used goes first, also after a restart, and shared layers stay',
  async (t) => {
    const proxy = await startProxy(t, { registries, store: { maxSize: '4.5MB' } });
    const base = await layer(MB);
    const [a, b, c] = [
      await cache(proxy, 'a:1', [base, MB]),
      await cache(proxy, 'b:1', [base, MB]),
      await cache(proxy, 'c:1', [MB]),
    ];
    // A node that has the layers sends only this.
    await proxy.manifest(`${UP}/b:1`, { method: 'HEAD' });
    await proxy.restart();
    const d = await cache(proxy, 'd:1', [2 * MB]);
    await waitFor('eviction', () => proxy.storedBytes() <= 4.5 * MB);
    t.same(
      [a, b, c, d].map((image) => isWhole(proxy, image)),
      [false, true, false, true],
    );
    t.same([a, c].map(stored(proxy)), [false, false], 'a manifest goes before its layers');
    t.equal((await proxy.pull(`${UP}/a:1`)).digest, a.digest);
  },
);

await t.test('eviction breaks no read, and spares what was pushed by hand', async (t) => {
  const proxy = await startProxy(t, { registries, store: { maxSize: '35MB' } });
  const pushed = await image([2 * MB]);
  await push((path, options) => proxy.ask(`https://dev.registry.test${path}`, options), 'only:1', pushed);
  await proxy.restart();
  const [big] = (await cache(proxy, 'big:1', [30 * MB])).layers;
  const { response, headers } = await proxy.open(urlOf(`${UP}/big@${big.digest}`, 'blobs'));
  t.equal(headers['x-autoregistry-source'], 'cache');
  await cache(proxy, 'bigger:1', [40 * MB]);
  await waitFor('eviction', () => proxy.storedBytes() <= 35 * MB);
  t.notOk(stored(proxy)(big));
  t.ok((await buffer(response)).equals(big.bytes));
  t.ok(isWhole(proxy, pushed));
});

await t.test('a local build that is larger than the store is still served', async (t) => {
  expectWarnings(t, 'daemon-down', answered(502));
  const docker = await startDaemonStandIn(t);
  const proxy = await startProxy(t, {
    registries,
    docker: { host: docker.host },
    store: { maxSize: '100B' },
  });
  await docker.build('dev.registry.test/app:1', 'large');
  t.equal((await proxy.pull('dev.registry.test/app:1')).source, 'local');
  t.equal(proxy.events('delivery').length, 1);
  await proxy.restart();
  await waitFor('eviction', () => proxy.storedBytes() <= 100);
  await docker.stop();
  t.match(await proxy.manifest('dev.registry.test/app:1'), {
    status: 502,
    reason: /not running, and the store lacks the last build/,
  });
  await docker.start();
  t.equal((await proxy.pull('dev.registry.test/app:1')).source, 'local');
});

await t.test('images and prune, while serving and not', async (t) => {
  const proxy = await startProxy(t, { registries });
  const [old, current] = [await cache(proxy, 'app:1', [MB]), await cache(proxy, 'app:1', [MB])];
  const pushed = await image([MB]);
  await push((path, options) => proxy.ask(`https://dev.registry.test${path}`, options), 'only:1', pushed);
  const sizeOf = (image) => [image, ...image.blobs].reduce((sum, { bytes }) => sum + bytes.length, 0);
  t.match(await proxy.cliJson('images'), [
    { image: 'dev.registry.test/only:1', origin: 'pushed', digest: pushed.digest, size: sizeOf(pushed) },
    { image: `${UP}/app:1`, origin: 'cache', digest: current.digest, size: sizeOf(current) },
  ]);
  t.match(
    await proxy.cliJson('prune'),
    { blobs: 0 },
    'what was used in the last minute may belong to a pull under way',
  );

  await proxy.stop();
  for (const { digest } of [old, current, pushed].flatMap((image) => [image, ...image.blobs]))
    utimesSync(proxy.blobPath(digest), 1, 1);
  t.match(
    (await proxy.cli('images')).stdout,
    /^IMAGE +SOURCE.*\ndev.registry.test\/only:1 +pushed by hand +\w{12} +1.0 MB/,
  );
  t.same(await proxy.cliJson('prune', '--dry-run'), { dryRun: true, blobs: 3, bytes: sizeOf(old) });
  t.ok(isWhole(proxy, old));
  await proxy.start();
  t.match((await proxy.cli('prune')).stdout, 'Removed 3 blobs, 1.0 MB');
  t.same(
    [old, current, pushed].map((image) => isWhole(proxy, image)),
    [false, true, true],
  );
  t.match(await proxy.cliJson('prune', '--all'), { bytes: sizeOf(current) });
  t.equal((await proxy.pull(`${UP}/app:1`)).source, 'upstream');
  await proxy.ask(urlOf(`dev.registry.test/only@${pushed.digest}`), { method: 'DELETE' });
  await proxy.cli('prune', '--all');
  t.equal(proxy.storedBytes(), 0, 'a deleted image goes too');
});
