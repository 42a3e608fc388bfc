// Reading ahead for a real runtime, and what it costs a real process.
import '../../rig/isolate.js';
import { readFileSync } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import t from 'tap';
import { startNode } from '../../rig/containerd.js';
import { digestOf } from '../../rig/images.js';
import { gate, waitFor } from '../../rig/processes.js';
import { startRegistry } from '../../rig/registry.js';
import { startPulls } from './runtime-pulls.js';

const { front, proxy, resolved } = await startPulls(t, await startRegistry(t), { ownProcess: true });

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
