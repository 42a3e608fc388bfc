import {
  closeSync,
  existsSync,
  openSync,
  statSync,
  truncateSync,
  utimesSync,
  writeFileSync,
  writeSync,
} from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { startFaults } from '../../rig/faults.js';
import { digestOf, freshImages, image, index, layer, push } from '../../rig/images.js';
import { dockerHostOf, file, socketPath, waitFor } from '../../rig/processes.js';
import { filesUnder, startProxy } from '../../rig/proxy.js';
import { ALICE } from '../../rig/registry.js';
import { startRegistryStandIn } from '../../rig/stand-ins/registry.js';
import { testTimeouts } from '../../rig/timeouts.js';
import { answered, expectWarnings, notice } from '../../rig/warnings.js';

const registry = await startRegistryStandIn(t, { quiet: true });
const front = await startFaults(t, registry.url);
const [UP, DEV] = ['up.registry.test', 'dev.registry.test'];
const registries = { [UP]: front.settings, [DEV]: { upstream: 'none' } };
const pushTo = (proxy, name, made) =>
  push((path, options) => proxy.ask(`https://${DEV}${path}`, options), name, made).then(() => made);
const fresh = freshImages(registry, UP);

await t.test('records count against the budget, and go with what they describe', async (t) => {
  const proxy = await startProxy(t, { registries, store: { maxSize: '400kB' } });
  const { name } = await fresh();
  const records = () => filesUnder(proxy.dataDir).filter((path) => path.includes('/records/')).length;
  front.on(
    /manifests/,
    (request, response, pass) => (
      (request.url = request.url.replace(/\/scan\d+/, '/app').replace(/nightly\d+/, name.split(':')[1])),
      pass()
    ),
  );
  for (let round = 0; round < 150; round++)
    await proxy.direct(`/v2/scan${round}/manifests/nightly${round}?ns=${UP}`);
  await waitFor('the oldest records to go', () => records() * 4096 < 400_000);
  front.heal();
  await proxy.pull(name);
  await proxy.cli('prune', '--all');
  t.equal(records(), 0);
});

await t.test(
  'a replaced image stays by default, and goes with its signature under keepReplaced',
  async (t) => {
    expectWarnings(t, notice('over-budget'));
    const proxy = await startProxy(t, { registries, store: { maxSize: '250kB' } });
    const [first, pulled, pinned] = [index([await image([1e5])]), await image([1e5]), await image([1e5])];
    const signature = await image([10], { subject: first.descriptor });
    await pushTo(proxy, `app@${pinned.digest}`, pinned);
    await pushTo(proxy, 'app:1', first);
    await pushTo(proxy, `app@${signature.digest}`, signature);
    await pushTo(proxy, 'app:1', pulled);
    const last = await pushTo(proxy, 'app:1', await image());
    t.match((await proxy.logged(notice('over-budget'))).msg, /over store.maxSize.*store.keepReplaced/);
    t.match(await proxy.notices(), 'store.keepReplaced');
    t.match(
      (await proxy.cli('doctor')).stdout,
      /warn +store: images pushed by hand.*\n +fix: set store.keepReplaced/,
    );

    await proxy.stop();
    const DAYS_AGO = Date.now() / 1000 - 3 * 86400;
    for (const path of filesUnder(proxy.dataDir)) utimesSync(path, DAYS_AGO, DAYS_AGO);
    await proxy.start();
    const stored = () =>
      [first, first.children[0].layers[0], signature, pulled, pinned, last].map(({ digest }) =>
        existsSync(proxy.blobPath(digest)),
      );
    await proxy.cli('prune', '--all');
    t.same(stored(), Array(6).fill(true));
    await proxy.pull(`${DEV}/app@${pulled.digest}`);
    await proxy.configure({ store: { maxSize: '250kB', keepReplaced: '1d' } });
    await proxy.restart();
    await waitFor('the collection', () => !stored().slice(0, 3).includes(true));
    t.same(stored(), [false, false, false, true, true, true]);
  },
);

await t.test(
  'a damaged blob is fetched again after one failed pull, and doctor --verify finds the rest',
  async (t) => {
    expectWarnings(t, 'damaged');
    // A write at the instant when upkeep sets a file's times is taken for part of that. scrubber.test.js has that case.
    const proxy = await startProxy(t, { registries }, { timeouts: { storeUpkeep: 600_000 } });
    const overwrite = (path) => {
      const [{ atime, mtime }, handle] = [statSync(path), openSync(path, 'r+')];
      writeSync(handle, 'rot', 500);
      closeSync(handle);
      utimesSync(path, atime, mtime);
    };
    for (const [size, damage] of [
      [1e4, overwrite],
      [2e7, overwrite],
      [1e4, (path) => truncateSync(path, 100)],
    ]) {
      const {
        name,
        layers: [{ digest }],
      } = await fresh({ layers: [size] });
      await proxy.pull(name);
      await waitFor('the blob', () => existsSync(proxy.blobPath(digest)));
      const changedAt = () => statSync(proxy.blobPath(digest)).ctimeMs;
      const storedAt = changedAt();
      // The file system's clock moves in ticks of some milliseconds.
      await waitFor('a later write', () => (damage(proxy.blobPath(digest)), changedAt() !== storedAt));
      await proxy.pull(name).catch(() => {});
      t.equal(digestOf((await proxy.blob(`${UP}/app`, digest)).body), digest);
    }
    const made = await pushTo(proxy, 'app:1', await image());
    overwrite(proxy.blobPath(made.layers[0].digest));
    const check = async () =>
      (await proxy.cliJson('doctor', '--verify')).find(({ name }) => name === 'store');
    t.match(
      [await check(), await check()],
      [{ status: 'fail', detail: made.layers[0].digest }, { status: 'ok' }],
    );
    await pushTo(proxy, 'app:1', made);
    await t.resolves(proxy.pull(`${DEV}/app:1`), 'a push mends it');
  },
);

await t.test(
  'pulls pass a registry store that hangs, is down or was never up, and use it once it is back',
  async (t) => {
    expectWarnings(t, answered(502), 'cache-bypassed', 'daemon-down');
    const keeper = await startRegistryStandIn(t, { quiet: true });
    const way = await startFaults(t, keeper.url);
    const proxy = await startProxy(t, {
      registries,
      store: { registry: way.url },
      docker: { host: dockerHostOf(socketPath()) },
    });
    const hang = () => {};
    await pushTo(proxy, 'app:1', await image());
    for (const fault of [
      (request, response) => response.destroy(),
      (request, response) => response.writeHead(503).end(),
      hang,
    ]) {
      const held = [];
      // The store's waits are fixed when the proxy starts.
      if (fault === hang)
        await proxy.restart({}, { storeAnswer: 300, storeTransfer: 750, lastByteHold: 150 });
      way.fault = (request, response) => (held.push(response), fault(request, response));
      for (const restart of [false, true]) {
        if (restart) await proxy.restart();
        const { name, digest } = await fresh();
        t.equal((await proxy.pull(name)).digest, digest);
      }
      t.equal((await proxy.direct('/readyz')).status, 503);
      if (!held[0].writableEnded && held.length > 0) for (const response of held) response.destroy();
      way.heal();
      const { name } = await fresh();
      await waitFor('the cache', async () => (await proxy.pull(name)).source === 'cache');
    }
    await proxy.restart({}, testTimeouts);
    way.fault = (request, response) => response.destroy();
    t.equal(
      (await proxy.manifest(`${DEV}/app:1`)).status,
      502,
      'what has no other source fails, and is not called absent',
    );
    t.notMatch(
      (await keeper.send('/v2/autoregistry/content/tags/list')).json.tags.join(' '),
      /(^| )sha256-/,
      'no tag is that of a referrers list',
    );
  },
);

await t.test("the store's own repositories are closed to clients, by any name or path", async (t) => {
  expectWarnings(t, answered(403));

  const shared = await startRegistryStandIn(t, { auth: 'basic' });
  const login = {
    ...shared.settings,
    credentials: { username: ALICE.username, passwordFile: file(ALICE.password) },
  };
  const proxy = await startProxy(t, {
    store: { registry: `${shared.url}/infra/store`, caFile: login.caFile, credentials: login.credentials },
    registries: {
      ...registries,
      'same.test': login,
      'alias.test': { ...login, upstream: `https://localhost:${shared.port}` },
      'project.test': { ...login, upstream: `${shared.url}/v2/infra` },
    },
  });
  const {
    name,
    layers: [{ digest }],
  } = await fresh();
  await proxy.pull(name);
  await shared.put('infra/storefront:1', await image());
  await t.resolves(proxy.pull('same.test/infra/storefront:1'));
  const attempts = [
    ['same.test', `/v2/infra/store/content/blobs/${digest}`],
    ['alias.test', `/v2/infra/store/content/blobs/${digest}`],
    ['project.test', `/v2/store/content/blobs/${digest}`],
    ['same.test', `/v2/x/../infra%2fstore/content/blobs/${digest}`],
    ['same.test', `/v2/mine/blobs/uploads/?mount=${digest}&from=infra/store/content`, 'POST'],
  ];
  for (const [host, path, method] of attempts)
    t.equal((await proxy.ask(`https://${host}/`, { path, method })).status, 403, host + path);
});

await t.test(
  'a temporary file that nothing uses is removed, and that of an idle upload is not',
  async (t) => {
    const proxy = await startProxy(
      t,
      { registries: { [DEV]: { upstream: 'none' } } },
      { timeouts: { abandonedFileCheck: 100 } },
    );
    const send = (path, options) => proxy.ask(`https://${DEV}${path}`, options);
    const { headers } = await send('/v2/app/blobs/uploads/', { method: 'POST' });
    const [upload] = proxy.temporaryFiles();
    const abandoned = join(proxy.dataDir, 'tmp/left-by-an-outage');
    writeFileSync(abandoned, 'half a layer');
    for (const path of [upload, abandoned]) utimesSync(path, 1, 1);
    await waitFor('its removal', () => !existsSync(abandoned));
    const { digest, bytes } = await layer();
    t.equal((await send(`${headers.location}?digest=${digest}`, { method: 'PUT', body: bytes })).status, 201);
  },
);
