// npm run soak [-- SECONDS]: 200 clients pull and tunnel, while connections on both sides are reset at random.
import '../rig/isolate.js';
import assert from 'node:assert/strict';
import { readdirSync } from 'node:fs';
import { createServer } from 'node:net';
import { startDockerd } from '../rig/dockerd.js';
import { startFaults } from '../rig/faults.js';
import { tunnel } from '../rig/http.js';
import { image } from '../rig/images.js';
import { listen, sleep } from '../rig/processes.js';
import { urlOf } from '../rig/proxy.js';
import { seeded } from '../rig/random.js';
import { startRegistry } from '../rig/registry.js';
import { scope } from '../rig/scope.js';
import { peakMegabytes, startMeasured, statusOf } from './fixtures.js';

const seconds = Number(process.argv[2] ?? 300);
const CLIENTS = 200;
const UPSTREAM_RESETS = 0.03;
const UP = 'up.registry.test';
const random = seeded('soak');
const oneOf = (items) => items[Math.floor(random() * items.length)];

await scope(async (t) => {
  const docker = await startDockerd(t, 'old');
  const registry = await startRegistry(t, { quiet: true });
  const front = await startFaults(t, registry.url, { tls: true });
  const echo = await listen(
    t,
    createServer((socket) => socket.pipe(socket)),
  );
  const proxy = await startMeasured(t, {
    docker: { host: docker.host },
    registries: { [UP]: front.settings },
    store: { maxSize: '20MB' },
  });
  const images = [];
  for (let index = 0; index < 30; index++)
    images.push({
      ...(await registry.put(`app${index}:1`, await image([1e6, 2e5]))),
      name: `${UP}/app${index}`,
    });
  front.fault = (request, response, pass) => {
    front.requests.length = 0;
    if (random() < UPSTREAM_RESETS) setTimeout(() => request.socket.destroy(), random() * 30);
    pass();
  };

  const counts = { whole: 0, resetByClient: 0, failed: 0, wrongBytes: 0 };
  async function check(stream, expected) {
    let left = random() < 0.2 ? random() * expected.length : Infinity;
    let offset = 0;
    for await (const chunk of stream) {
      if (!chunk.equals(expected.subarray(offset, (offset += chunk.length)))) return 'wrongBytes';
      if ((left -= chunk.length) >= 0) continue;
      if (stream.resetAndDestroy) stream.resetAndDestroy();
      return 'resetByClient';
    }
    return offset === expected.length ? 'whole' : 'wrongBytes';
  }
  async function oneTransfer() {
    const { name, bytes, layers } = oneOf(images);
    const layer = oneOf(layers);
    const kind = oneOf(['manifest', 'blob', 'blob', 'range', 'tunnel']);
    if (kind === 'tunnel')
      return check((await tunnel(proxy.port, `127.0.0.1:${echo}`)).socket.end(layer.bytes), layer.bytes);
    const start = kind === 'range' ? Math.floor(random() * layer.bytes.length) : 0;
    const url = kind === 'manifest' ? urlOf(`${name}:1`) : urlOf(`${name}@${layer.digest}`, 'blobs');
    const { status, reason, response } = await proxy.open(url, {
      headers: start ? { range: `bytes=${start}-` } : {},
    });
    if (status < 300) return check(response, kind === 'manifest' ? bytes : layer.bytes.subarray(start));
    response.destroy();
    throw new Error(`${status} ${reason}`);
  }
  const causes = {};
  function noteFailure({ message }) {
    const cause = message.replace(/sha256:\w+|\d{4,}/g, 'N');
    causes[cause] = (causes[cause] ?? 0) + 1;
    return 'failed';
  }
  async function load(duration) {
    const end = Date.now() + duration * 1000;
    await Promise.all(
      Array.from({ length: CLIENTS }, async () => {
        while (Date.now() < end) counts[await oneTransfer().catch(noteFailure)]++;
      }),
    );
  }
  /** Long enough for idle connections to close and for V8 to give memory back. */
  async function atRest() {
    await sleep(70_000);
    return {
      megabytes: Math.round(statusOf(proxy, 'VmRSS')),
      descriptors: readdirSync(`/proc/${proxy.process.child.pid}/fd`).length,
    };
  }

  // The baseline is taken after a short load, which loads the code that is loaded late.
  await load(10);
  const before = await atRest();
  await load(seconds);
  const after = await atRest();
  console.log({ ...counts, causes, before, after, peakMegabytes: Math.round(peakMegabytes(proxy)) });
  assert.equal(counts.wrongBytes, 0);
  assert.ok(counts.failed < counts.whole * UPSTREAM_RESETS, 'no more transfers fail than upstream resets');
  assert.equal((await proxy.direct('/healthz')).status, 200);
  assert.deepEqual(proxy.temporaryFiles(), []);
  assert.ok(after.descriptors <= before.descriptors + 2, 'file descriptors return');
  assert.ok(after.megabytes <= before.megabytes * 1.15, 'memory returns');
});
process.exit();
