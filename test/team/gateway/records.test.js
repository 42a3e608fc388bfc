// The gateway's records outlast an outage of the store, mend themselves, and cost a build the same however many there are.
import { randomBytes } from 'node:crypto';
import t from 'tap';
import { startDaemonFaults, startFaults } from '../../rig/faults.js';
import { DEV, startGateway, startLaptop, startScriptedLaptop } from '../../rig/gateway.js';
import { image } from '../../rig/images.js';
import { folder, gate, waitFor } from '../../rig/processes.js';
import { ALICE } from '../../rig/registry.js';
import { startDaemonStandIn } from '../../rig/stand-ins/daemon.js';
import { startRegistryStandIn } from '../../rig/stand-ins/registry.js';
import { answered, expectWarnings, fallback, notice } from '../../rig/warnings.js';
import { linkedPairs } from './linked.js';

const docker = await startDaemonStandIn(t);
const startLinked = linkedPairs(docker);
const REFUSED = { event: 'build', result: 'refused' };

async function startStore(t) {
  const store = await startFaults(t, (await startRegistryStandIn(t)).url);
  return Object.assign(store, {
    gateway: { store: { registry: store.url }, certsDir: folder() },
    fail: () => (store.fault = (request, response) => response.writeHead(500).end()),
  });
}

await t.test('a build that is announced while the store is down', async (t) => {
  expectWarnings(t, 'store-failure', REFUSED, notice('send'), answered(502), fallback('local'));
  const store = await startStore(t);
  const { name, gateway, laptop } = await startLinked(t, store.gateway);
  const replica = await startGateway(t, store.gateway);

  store.fail();
  const second = await laptop.send(name, 'second');
  await laptop.buildIs(name, 'refused');
  store.heal();
  await laptop.buildIs(name, 'sent');
  t.equal(await replica.topLayer(name), second, 'arrives by itself once the store is back');

  store.fail();
  await laptop.send(name, 'third');
  await laptop.stop();
  store.heal();
  const NOT_ARRIVED = { status: 502, reason: /has not arrived/ };
  await gateway.withTimeouts({ laptopSilence: 200 }, async () =>
    t.match(await gateway.manifest(name), NOT_ARRIVED, 'hides the old one after the laptop has left'),
  );
  await gateway.stop();
  await replica.withTimeouts({ laptopSilence: 200 }, async () =>
    t.match(await replica.manifest(name), NOT_ARRIVED, 'on every replica'),
  );
});

await t.test('a question during an outage does not hide a build that is stored', async (t) => {
  expectWarnings(t, 'store-failure', answered(502), fallback('local'));
  const store = await startStore(t);
  const { name, gateway, laptop, first } = await startLinked(t, store.gateway);
  store.on(/laptop-tags/, (request, response) => response.writeHead(500).end());
  expectWarnings(t, REFUSED, notice('send'));
  t.equal((await gateway.manifest(name)).status, 502);
  await laptop.stop();
  store.heal();
  t.equal(await gateway.topLayer(name), first);
});

for (const table of [
  'local-tags',
  'local-manifests',
  'local-blobs',
  'laptop-tags',
  'links',
  'build-lists',
  'content',
  '',
]) {
  await t.test(`a store that loses ${table || 'everything'} gets it back`, async (t) => {
    expectWarnings(t, fallback('local'));
    const store = await startStore(t);
    const { name, gateway, laptop, first } = await startLinked(t, store.gateway);
    // From now on those repositories are other, empty ones.
    store.fault = (request, response, pass) => {
      request.url = request.url.replace(new RegExp(`^/v2/autoregistry/(?=${table})`), '/v2/emptied/');
      pass(
        ({ headers }) =>
          headers.location && (headers.location = headers.location.replace('emptied', 'autoregistry')),
      );
    };
    t.equal(await gateway.topLayer(name), first);
    await laptop.stop();
    t.equal(await gateway.topLayer(name), first, 'also for when the laptop is away');
    t.equal((await gateway.direct('/readyz')).status, 200);
  });
}

await t.test('a build and a reconnect cost the same whatever else the user has built', async (t) => {
  const store = await startStore(t);
  const gateway = await startGateway(t, { ...store.gateway, access: { buildQuota: '60kB' } });
  const images = new Map();
  await startScriptedLaptop(t, gateway.port, ALICE, images);
  const NAME = `${DEV}/alice/app:dev`;
  async function build(name = NAME) {
    images.set(name, await image([1000]));
    // The record of the link is also read by the clock.
    const requests = () => store.count(/^(?!.*\/links\/)/);
    const before = requests();
    t.equal((await gateway.manifest(name)).digest, images.get(name).digest);
    return requests() - before;
  }
  await build();
  await build();
  const usual = await build();
  for (let count = 0; count < 20; count++) await build(`${DEV}/alice/other:${count}`);
  for (let count = 0; count < 40; count++) await build();
  const drops = () => gateway.events({ event: 'build', result: 'dropped' }).length;
  const dropped = drops();
  t.ok(dropped > 20, 'the quota is full');
  const full = await build();
  // Builds differ a little in size, so one may drop two others, or none.
  t.ok(full <= usual + 3 * (drops() - dropped), `${full} requests, and ${usual} at first`);

  // After a start, the sweep and the link each read the builds that are kept.
  const history = () => store.count(/GET .*replaced-builds/);
  for (const [restarts, most] of [
    [false, 1],
    [true, 2 * (45 - dropped) + 1],
  ]) {
    const before = history();
    if (restarts) await gateway.restart();
    await startScriptedLaptop(t, gateway.port, ALICE, images);
    await waitFor(
      'the link',
      () => gateway.events({ event: 'link', state: 'connected' }).length === (restarts ? 1 : 2),
    );
    await build();
    t.ok(history() - before <= most, `${history() - before} replaced builds were read`);
  }
});

await t.test('an event costs the laptop the same however many names it has', async (t) => {
  const docker = await startDaemonStandIn(t);
  const [api, gateway] = [await startDaemonFaults(t, docker), await startGateway(t)];
  const names = Array.from({ length: 30 }, (_, index) => `${DEV}/alice/app:${index}`);
  await docker.build('base:1', 'base');
  for (const name of [...names, 'unrelated:1']) await docker('tag', 'base:1', name);
  const laptop = await startLaptop(t, { host: api.url });
  await laptop.connect(gateway.port);
  for (const name of names) await laptop.buildIs(name, 'sent');

  api.requests.length = 0;
  await docker('rmi', 'unrelated:1', names[0]);
  await docker.load(`${DEV}/alice/loaded:1`, await image());
  await laptop.buildIs(`${DEV}/alice/loaded:1`, 'sent');
  await waitFor(
    'the removal',
    async () => !(await laptop.link()).builds.some(({ image }) => image === names[0]),
  );
  t.equal(api.count(/alice\/app:[1-9]/), 0);
});

await t.test('the link holds for more questions than HTTP/2 allows resets', async (t) => {
  const { name, gateway, wire } = await startLinked(t);
  const [operations, { connections }] = [await gateway.operations(), wire];
  const askOften = async () => {
    for (let count = 0; count < 80; count++) await operations.why(name);
  };
  await Promise.all(Array.from({ length: 20 }, askOften));
  t.equal(wire.connections, connections);
});

await t.test(
  'a delivery that ends after that of the next build takes nothing from it, nor does prune',
  async (t) => {
    const api = await startDaemonFaults(t, docker);
    const settings = { docker: { host: api.url, transfer: 'export' } };
    const { name, gateway, laptop } = await startLinked(
      t,
      {},
      { laptop: { settings, timeouts: { pullUnderWay: 1 } }, wire: { bytesPerSecond: 500e3 } },
    );
    const [reached, goOn] = [gate(), gate()];
    api.on(/\/get$/, (request, response, pass) => (api.heal(), reached.open(), goOn.then(() => pass())));
    await docker.build(name, 'slow');
    await reached;
    // The gateway asks for four blobs at a time, and for the others only once the slow delivery has ended.
    const files = Object.fromEntries([1, 2, 3, 4, 5, 6, 7, 8].map((number) => [number, randomBytes(300e3)]));
    await docker.build(name, 'quick', { files });
    await waitFor('its transfer', async () => (await laptop.link()).builds[0].total > 0);
    goOn.open();
    await waitFor('the slow one', () => laptop.events('delivery').length === 3);
    await (await laptop.operations()).prune({ all: true, dryRun: false });
    await (await gateway.operations()).prune({ all: true, dryRun: false });
    t.equal(await gateway.topLayer(name), await docker.topLayer(name));
    await waitFor('the laptop to let go', async () => {
      await (await laptop.operations()).prune({ all: true, dryRun: false });
      return laptop.storedBytes() === 0;
    });
  },
);
