import '../../rig/isolate.js';
import { readFileSync, rmSync } from 'node:fs';
import t from 'tap';
import { startNode } from '../../rig/containerd.js';
import { startFaults } from '../../rig/faults.js';
import { basic, tunnel } from '../../rig/http.js';
import { image, push } from '../../rig/images.js';
import { startBalancer } from '../../rig/peers.js';
import { file, folder, gate, waitFor } from '../../rig/processes.js';
import { filesUnder, startProxy } from '../../rig/proxy.js';
import { ALICE, BOB, startRegistry } from '../../rig/registry.js';
import { answered, expectWarnings, fallback } from '../../rig/warnings.js';

const backing = await startRegistry(t, { auth: 'basic' });
const registry = await startRegistry(t, { auth: 'bearer' });
const front = await startFaults(t, registry.url, { tls: true });
const UP = 'up.registry.test';
const settings = {
  certsDir: folder(),
  registries: { [UP]: front.settings, 'dev.registry.test': { upstream: 'none' } },
  store: {
    registry: backing.url,
    caFile: backing.settings.caFile,
    credentials: { username: BOB.username, passwordFile: file(BOB.password) },
  },
};
const [one, two] = await Promise.all([1, 2].map(() => startProxy(t, settings, { ownProcess: true })));
const balancer = await startBalancer(t, [one.port, two.port]);
const node = await startNode(t, 'new', { proxy: { url: balancer.url, caFile: one.caFile } });
t.afterEach(front.heal);

await t.test("replicas serve each other's images, and hold no state", async (t) => {
  expectWarnings(t, fallback('offline'));
  const [app, pushed] = [await registry.put('public/app:1', await image([300_000])), await image()];
  await one.pull(`${UP}/public/app:1`);
  await push((path, options) => one.ask(`https://dev.registry.test${path}`, options), 'hand:1', pushed);
  t.match(await two.pull(`${UP}/public/app:1`), { source: 'cache', sources: ['cache', 'cache'] });
  t.equal((await two.pull('dev.registry.test/hand:1')).digest, pushed.digest);
  t.same(filesUnder(one.dataDir), []);
  await one.stop();
  rmSync(one.dataDir, { recursive: true });
  await one.start();
  front.fault = (request, response) => response.destroy();
  t.match(await one.pull(`${UP}/public/app:1`), { digest: app.digest, source: 'offline' });
  t.match(await one.cliJson('images'), [
    { image: 'dev.registry.test/hand:1' },
    { image: `${UP}/public/app:1` },
  ]);
});

await t.test(
  'private content stays private on both, and a token from one is good on the other',
  async (t) => {
    expectWarnings(t, answered(403), answered(401));
    const secret = await registry.put('private/app:1', await image());
    await node.pull(`${UP}/private/app:1`, ALICE);
    const { token } = (
      await one.ask(`https://${UP}/v2/_autoregistry/token?scope=repository:private/app:pull`, {
        headers: { authorization: basic(ALICE) },
      })
    ).json;
    t.match(await two.pull(`${UP}/private/app:1`, { headers: { authorization: `Bearer ${token}` } }), {
      sources: ['cache', 'cache'],
    });
    for (const replica of [one, two]) {
      t.same(
        [
          (await replica.manifest(`${UP}/private/app@${secret.digest}`)).status,
          (await replica.blob(`${UP}/private/app`, secret.layers[0].digest)).status,
        ],
        [401, 401],
      );
    }
    t.equal(
      (await tunnel(one.port, `localhost:${backing.port}`)).status,
      403,
      "no tunnel leads to the store's registry",
    );
    t.notOk(
      filesUnder(backing.storage).some((path) => readFileSync(path, 'utf8').includes('wonder')),
      'and it holds no password',
    );
  },
);

await t.test('a pull survives the loss of the replica that is serving it', async (t) => {
  const {
    layers: [layer],
  } = await registry.put('public/big:1', await image([5_000_000]));
  const stalled = gate();
  front.on(new RegExp(`^GET .*${layer.digest}`), (request, response) => {
    front.heal();
    response
      .writeHead(200, { 'content-length': layer.bytes.length })
      .write(layer.bytes.subarray(0, 2_000_000), stalled.open);
  });
  const pulling = node.pull(`${UP}/public/big:1`);
  await stalled;
  const isServing = async (replica) =>
    (await replica.direct('/api/status')).json.tasks.some(({ bytes }) => bytes > 1_000_000) && replica;
  const serving = await waitFor('the transfer', async () => (await isServing(one)) || isServing(two));
  await serving.stop('SIGKILL');
  await t.resolves(pulling);
  await serving.start();
});

await t.test('without its store a replica is not ready, but still relays pulls', async (t) => {
  expectWarnings(t, 'cache-bypassed');
  await backing.stop();
  t.equal((await one.direct('/readyz')).status, 503);
  t.equal((await one.pull(`${UP}/public/app:1`)).sources[1], 'upstream');
  await backing.start();
  t.equal((await one.direct('/readyz')).status, 200);
});
