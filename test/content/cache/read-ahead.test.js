import t from 'tap';
import { image, layer } from '../../rig/images.js';
import { waitFor } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';
import { startRegistryStandIn } from '../../rig/stand-ins/registry.js';
import { startWire } from '../../rig/wire.js';
import { answered, expectWarnings } from '../../rig/warnings.js';
import { refuses } from '../upstream/scripted.js';
import { RUNTIME, startPulls } from './runtime-pulls.js';

const registry = await startRegistryStandIn(t);
const { front, proxy, resolved } = await startPulls(t, registry);

/** Anything that the proxy had begun to request has arrived by the end of this. */
const settle = async () => proxy.pull((await resolved([10], {})).name);

await t.test(
  'only layers above are requested, if they are not stored, and if the client is sure to want them',
  async (t) => {
    const [base, stored, shared] = await Promise.all([layer(), layer(), layer()]);
    await (await resolved([stored], {})).read(stored);
    const made = await resolved([10, 10, stored, 10]);
    await made.read(made.layers[1]);
    await settle();
    t.same(made.requests(), [0, 1, 1, 1]);

    const [one, other] = [
      await resolved([base, shared, 10], RUNTIME, 'pair'),
      await resolved([base, shared, 10], RUNTIME, 'pair'),
    ];
    await one.read(base);
    await settle();
    t.same(
      [one.requests(), other.requests()],
      [
        [1, 1, 0],
        [1, 1, 0],
      ],
    );
  },
);

await t.test('manifests, configs, ranges and other clients start nothing', async (t) => {
  const lazy = await resolved([1000, 1000, 1000]);
  await lazy.read(lazy.config);
  await lazy.read(lazy.layers[0], { range: 'bytes=-51' });
  const tools = [];
  for (const agent of ['crane/0.20', 'buildkit/v0.25'])
    tools.push(await resolved([1000, 1000], { 'user-agent': agent }));
  for (const tool of tools) await tool.read(tool.layers[0]);
  await settle();
  t.same(
    [lazy, ...tools].map((made) => made.requests()),
    [
      [1, 0, 0],
      [1, 0],
      [1, 0],
    ],
  );
});

await t.test('connections are opened while the config is fetched', async (t) => {
  // With a proxy of its own, no connection is left over from another pull.
  const wire = await startWire(t, front.port);
  const proxy = await startProxy(t, {
    registries: { 'up.test': { ...front.settings, upstream: `https://127.0.0.1:${wire.port}` } },
  });
  const { config, layers } = await registry.put('far:1', await image(Array(6).fill(1000)));
  const read = ({ digest }) => proxy.blob('up.test/far', digest, { headers: RUNTIME });
  await proxy.manifest('up.test/far:1', { headers: RUNTIME });
  await read(config);
  const before = await waitFor(
    () => `6 connections, not ${wire.open}`,
    () => wire.open >= 6 && wire.connections,
  );
  t.equal(
    front.count(new RegExp(layers.map(({ digest }) => digest).join('|'))),
    0,
    'no layer is requested yet',
  );
  const answers = await Promise.all(layers.map(read));
  t.same(
    answers.map(({ status }) => status),
    Array(6).fill(200),
  );
  t.equal(wire.connections, before, 'the layers come on those connections');
});

await t.test('a read that the proxy cancels is not taken for an outage of upstream', async (t) => {
  const { front, proxy, resolved } = await startPulls(t, registry);
  await registry.put('moving:1', await image());
  await proxy.pull('up.test/moving:1');
  const { digest } = await registry.put('moving:1', await image());

  const made = await resolved([10, 10]);
  const ahead = [];
  front.on(/blobs/, async (request, response, pass) => {
    if (request.url.endsWith(made.layers[1].digest)) return ahead.push(response);
    await waitFor('the read ahead', () => ahead[0]);
    pass();
  });
  await proxy.withTimeouts({ readAheadIdle: 1 }, async () => {
    await made.read(made.layers[0]);
    await waitFor('its cancellation', () => ahead[0]?.destroyed);
  });

  // An upstream in trouble would get 1 ms, and the cached copy would stand in.
  front.on(/moving\/manifests/, (request, response, pass) => setTimeout(pass, 300));
  await proxy.withTimeouts({ revalidateTroubled: 1 }, async () =>
    t.match(await proxy.manifest('up.test/moving:1'), { source: 'upstream', digest }),
  );
});

await t.test('a registry that sends blobs itself gets no early request', async (t) => {
  const { proxy, resolved } = await startPulls(t, registry, { plain: true });
  const made = await resolved([10, 10, 10]);
  await made.read(made.config);
  await made.read(made.layers[0]);
  await proxy.pull((await resolved([10], {})).name);
  t.same(made.requests(), [1, 0, 0]);
});

/** Starts a pull whose upper layers upstream keeps open. While it has any of those, `busy` answers all else. */
async function crowdedOut(t, busy) {
  const pulls = await startPulls(t, registry);
  const made = await pulls.resolved([10, 10, 10, 10]);
  const [early, upper] = [new Set(), made.layers.slice(1).map(({ digest }) => digest)];
  let isHolding = true;
  pulls.front.fault = async (request, response, pass) => {
    if (!isHolding) return early.size > 0 ? busy(request, response, pass, early) : pass();
    if (upper.some((digest) => request.url.endsWith(digest)))
      return early.add(response.on('close', () => early.delete(response)));
    await waitFor('the early requests', () => early.size === 3);
    isHolding = false;
    pass();
  };
  await made.read(made.layers[0]);
  return { ...pulls, made };
}

for (const [title, busy] of Object.entries({
  'a 429': refuses(429, 'too many at once', { 'retry-after': '3000' }),
  'a 503': refuses(503, 'too many at once'),
  'a closed connection': (request, response) => response.destroy(),
})) {
  await t.test(`${title} that reading ahead has caused stops it, and reaches no client`, async (t) => {
    const { proxy, resolved, made } = await crowdedOut(t, busy);
    const other = await registry.put('other:1', await image([10]));
    await proxy.withTimeouts({ retryPause: 200 }, async () =>
      t.equal((await proxy.manifest('up.test/other:1', { headers: RUNTIME })).digest, other.digest),
    );
    for (const layer of made.layers) t.same((await made.read(layer)).body, layer.bytes);

    const next = await resolved([10, 10]);
    await next.read(next.layers[0]);
    await proxy.pull('up.test/other:1');
    t.same(next.requests(), [1, 0]);
  });
}

await t.test('a question that upstream queues behind early requests has them cancelled', async (t) => {
  const queued = (request, response, pass, early) =>
    waitFor('a place', () => early.size === 0).then(() => pass());
  const { proxy } = await crowdedOut(t, queued);
  const { digest } = await registry.put('other:1', await image([10]));
  await proxy.withTimeouts({ readAheadGivesWay: 50 }, async () =>
    t.equal((await proxy.manifest('up.test/other:1', { headers: RUNTIME })).digest, digest),
  );
});

await t.test("an early request's refusal is not the client's, and a limit that lasts is", async (t) => {
  expectWarnings(t, answered(429));
  const { front, resolved } = await startPulls(t, registry);
  const made = await resolved([10, 10, 10]);
  const [first, second, third] = made.layers;
  front.fault = (request, response, pass) => {
    if (request.url.endsWith(first.digest))
      return waitFor('a refusal', () => made.requests()[1]).then(() => pass());
    if (request.url.endsWith(second.digest))
      return made.requests()[1] === 1 ? refuses(429, 'slow down')(request, response) : pass();
  };
  await made.read(first);
  t.same((await made.read(second)).body, second.bytes);
  front.fault = refuses(429, 'slow down');
  t.equal((await made.read(third)).status, 429);
});

await t.test('a download that fails leaves the next question its usual time', async (t) => {
  expectWarnings(t, answered(503));
  const { front, proxy, resolved } = await startPulls(t, registry, { plain: true });
  await registry.put('moving:2', await image());
  await proxy.pull('up.test/moving:2');
  const [{ digest }, made] = [await registry.put('moving:2', await image()), await resolved([10])];
  front.on(/blobs/, refuses(503, 'the storage is away'));
  t.equal((await made.read(made.layers[0])).status, 503);
  front.on(/manifests/, (request, response, pass) => setTimeout(pass, 300));
  await proxy.withTimeouts({ revalidateTroubled: 1 }, async () =>
    t.match(await proxy.manifest('up.test/moving:2'), { source: 'upstream', digest }),
  );
});
