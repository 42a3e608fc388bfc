import '../rig/isolate.js';
import { readFileSync } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import t from 'tap';
import { startNode } from '../rig/containerd.js';
import { startFaults } from '../rig/faults.js';
import { digestOf, image, layer } from '../rig/images.js';
import { gate, waitFor } from '../rig/processes.js';
import { startProxy, urlOf } from '../rig/proxy.js';
import { ACCEPT, startRegistry } from '../rig/registry.js';
import { startWire } from '../rig/wire.js';

const registry = await startRegistry(t);
const front = await startFaults(t, registry.url, { tls: true });
const startProxyOver = (t, wire) =>
  startProxy(t, {
    registries: { 'up.test': { ...front.settings, upstream: `https://127.0.0.1:${wire.port}` } },
  });
const proxy = await startProxyOver(t, await startWire(t, front.port));
const RUNTIME = { 'user-agent': 'containerd/2.1.0', accept: `${ACCEPT}, */*` };
t.afterEach(front.heal);

let count = 0;
/** Publishes an image, and fetches its manifest as a client would. */
async function resolved(layers, headers = RUNTIME, repository = `app${++count}`) {
  const made = await registry.put(`${repository}:${++count}`, await image(layers));
  await proxy.manifest(`up.test/${repository}:${count}`, { headers });
  return {
    ...made,
    name: `up.test/${repository}:${count}`,
    open: ({ digest }, more) =>
      proxy.open(urlOf(`up.test/${repository}@${digest}`, 'blobs'), { headers: { ...headers, ...more } }),
    read: ({ digest }, more) =>
      proxy.blob(`up.test/${repository}`, digest, { headers: { ...headers, ...more } }),
    requests: () => made.layers.map(({ digest }) => front.count(new RegExp(`^GET .*${digest}`))),
  };
}
/** Anything that the proxy had begun to request has arrived by the end of this. */
const settle = async () => proxy.pull((await resolved([10], {})).name);

await t.test(
  "a node's pull has its upper layers requested while the first ones wait, and none twice",
  async (t) => {
    const node = await startNode(t, 'new', { proxy });
    const made = await resolved(Array(8).fill(50_000), {});
    const released = gate();
    front.on(new RegExp(made.layers.map(({ digest }) => digest).join('|')), (request, response, pass) =>
      released.then(() => pass()),
    );
    const pulling = node.pull(made.name);
    // containerd's three downloads race for their turn, so they are not always the lowest.
    await waitFor(
      () => `the layers above, not ${made.requests()}`,
      () => /^0*1{3,}$/.test(made.requests().join('')),
    );
    released.open();
    await pulling;
    t.same(made.requests(), Array(8).fill(1));
  },
);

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
  const proxy = await startProxyOver(t, wire);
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

await t.test(
  'a layer that nobody waits for takes no bandwidth, and is cancelled when the client leaves',
  async (t) => {
    const made = await resolved([100_000, 60e6]);
    const [first, large] = made.layers;
    const sent = { bytes: 0, isClosed: false };
    front.on(new RegExp(`${first.digest}|${large.digest}`), async ({ url }, response) => {
      if (url.endsWith(first.digest))
        return response
          .writeHead(200, { 'content-length': first.bytes.length })
          .write(first.bytes.subarray(0, 50_000));
      response
        .on('close', () => (sent.isClosed = true))
        .writeHead(200, { 'content-length': large.bytes.length });
      for (; sent.bytes < large.bytes.length && !sent.isClosed; sent.bytes += 1e5)
        await new Promise((written) =>
          response.write(large.bytes.subarray(sent.bytes, sent.bytes + 1e5), written),
        );
    });
    const received = () =>
      Number(/rchar: (\d+)/.exec(readFileSync(`/proc/${proxy.process.child.pid}/io`, 'utf8'))[1]);
    const before = received();
    const { response } = await made.open(first);
    let last = -1;
    await waitFor(
      'the transfer to stand still',
      () => sent.bytes > 0 && last === (last = sent.bytes),
      60,
      500,
    );
    t.ok(sent.bytes < 30e6, `only ${sent.bytes} bytes went, into the buffers on the way`);
    t.ok(received() - before < 400_000, `the proxy took ${received() - before} bytes of both layers`);
    response.destroy();
    await waitFor('the cancellation', () => sent.isClosed);

    front.heal();
    t.equal(digestOf(await buffer((await made.open(large)).response)), large.digest);
  },
);
