// npm run soak [-- SECONDS]: 200 clients pull, push and tunnel, while connections are reset at random, the store is
// pruned and fails, the settings change and the daemon restarts. No transfer may fail but those that it sabotaged.
import '../rig/isolate.js';
import assert from 'node:assert/strict';
import { readdirSync, statSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { startDockerd } from '../rig/dockerd.js';
import { startFaults } from '../rig/faults.js';
import { tunnel } from '../rig/http.js';
import { image, push } from '../rig/images.js';
import { folder, listen, run, sleep } from '../rig/processes.js';
import { filesUnder, urlOf } from '../rig/proxy.js';
import { seeded } from '../rig/random.js';
import { startRegistry } from '../rig/registry.js';
import { scope } from '../rig/scope.js';
import { expectWarnings } from '../rig/warnings.js';
import { peakMegabytes, startMeasured, statusOf } from './fixtures.js';
import { median } from './report.js';

const seconds = Number(process.argv[2] ?? 540);
const CLIENTS = 200;
/** The time is spent in this many loads, with a pause after each. */
const LOADS = 9;
/** What docs/gateway.md gives as a gateway's memory limit. */
const MOST_MEGABYTES = 512;
const UPSTREAM_RESETS = 0.03;
const [UP, DEV] = ['up.registry.test', 'dev.registry.test'];
const random = seeded('soak');
const oneOf = (items) => items[Math.floor(random() * items.length)];

await scope(async (t) => {
  // It causes faults of every kind, and checks the failures itself.
  expectWarnings(
    t,
    'failure',
    'refusal',
    'fallback',
    'notice',
    'daemon-down',
    'cache-bypassed',
    'tag-left',
    'store-failure',
  );
  const docker = await startDockerd(t, 'old');
  const registry = await startRegistry(t, { quiet: true });
  const front = await startFaults(t, registry.url, { tls: true });
  const echo = await listen(
    t,
    createServer((socket) => socket.pipe(socket)),
  );
  const dataDir = folder();

  const registries = { [UP]: front.settings, [DEV]: { upstream: 'none' } };
  const store = { maxSize: '20MB', keepReplaced: '1s' };
  const proxy = await startMeasured(t, { dataDir, docker: { host: docker.host }, registries, store });
  await docker.build(`${DEV}/built:dev`, 'first');
  const images = [];
  for (let index = 0; index < 30; index++)
    images.push({
      ...(await registry.put(`app${index}:1`, await image([1e6, 2e5]))),
      name: `${UP}/app${index}`,
    });
  /** By path, when a request for it was last cut off. */
  const resetAt = new Map();
  front.fault = (request, response, pass) => {
    front.requests.length = 0;
    if (random() < UPSTREAM_RESETS) {
      // The reset may come after the answer, and then hits the connection's next request.
      setTimeout(
        () => (resetAt.set(request.socket.asked, Date.now()), request.socket.destroy()),
        random() * 30,
      );
    }
    request.socket.asked = request.url;
    pass();
  };

  const counts = {
    whole: 0,
    resetByClient: 0,
    resetByUpstream: 0,
    pushed: 0,
    built: 0,
    refusedInOutage: 0,
    failed: 0,
    wrongBytes: 0,
  };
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
  /** A request that takes long is sent round again, and clients follow. */
  async function following(url, headers) {
    const answer = await proxy.open(url, { headers });
    if (answer.status !== 307) return answer;
    answer.response.resume();
    return following(new URL(answer.response.headers.location, url).href, headers);
  }
  async function oneTransfer() {
    const { name, bytes, layers } = oneOf(images);
    const layer = oneOf(layers);
    const kind = oneOf(['manifest', 'blob', 'blob', 'range', 'tunnel']);
    if (kind === 'tunnel')
      return check((await tunnel(proxy.port, `127.0.0.1:${echo}`)).socket.end(layer.bytes), layer.bytes);
    const start = kind === 'range' ? Math.floor(random() * layer.bytes.length) : 0;
    const url = kind === 'manifest' ? urlOf(`${name}:1`) : urlOf(`${name}@${layer.digest}`, 'blobs');
    const started = Date.now();
    try {
      const { status, reason, response } = await following(url, start ? { range: `bytes=${start}-` } : {});
      if (status < 300)
        return await check(response, kind === 'manifest' ? bytes : layer.bytes.subarray(start));
      response.destroy();
      throw new Error(`${kind}: ${status} ${reason}`);
    } catch (error) {
      if (resetAt.get(new URL(url).pathname) >= started) return 'resetByUpstream';
      throw error;
    }
  }

  /** Pushes and builds need the store, and may fail until the proxy has noticed that it is back. */
  let outageEnds = 0;
  const needingStore = (work) => async () => {
    const started = Date.now();
    return work().catch((error) => (started < outageEnds ? 'refusedInOutage' : Promise.reject(error)));
  };
  const pushAndPull = needingStore(async () => {
    const pushed = await image([2e4]);
    await push((path, options) => proxy.ask(`https://${DEV}${path}`, options), 'pushed:1', pushed);
    return (await proxy.pull(`${DEV}/pushed:1`)).body.equals(pushed.bytes) ? 'pushed' : 'wrongBytes';
  });
  const buildAndPull = needingStore(async () => {
    const id = await docker.build(`${DEV}/built:dev`, String(random()));
    // A slow delivery sends its client round again.
    while ((await proxy.manifest(`${DEV}/built:dev`)).status === 307);
    return (await proxy.pull(`${DEV}/built:dev`)).json.config.digest === id ? 'built' : 'wrongBytes';
  });
  const events = {
    prune: async () => (await proxy.operations()).prune({ all: true }),
    settings: () =>
      proxy.configure({ registries: { ...registries, [`r${Math.floor(random() * 1e6)}.test`]: {} } }),
    restart: () => docker.stop().then(docker.start),
    async outage() {
      outageEnds = Infinity;
      await run(['mount', '-t', 'tmpfs', '-o', 'ro', 'tmpfs', join(dataDir, 'tmp')]);
      await sleep(4000);
      await run(['umount', '-l', join(dataDir, 'tmp')]);
      outageEnds = Date.now() + 10_000;
    },
  };
  const causes = {};
  function noteFailure({ message }) {
    const cause = message.replace(/sha256:\w+|\d{4,}/g, 'N');
    causes[cause] = (causes[cause] ?? 0) + 1;
    return 'failed';
  }
  async function load(duration) {
    const end = Date.now() + duration * 1000;
    const repeat = async (work) => {
      while (Date.now() < end) counts[await work().catch(noteFailure)]++;
    };
    const inTurn = Object.entries(events);
    const eventThenBuild = async () => {
      const [name, event] = inTurn[0];
      inTurn.push(inTurn.shift());
      await event();
      counts[name] = (counts[name] ?? 0) + 1;
      await sleep(2000);
      return buildAndPull();
    };
    await Promise.all([
      ...Array.from({ length: CLIENTS }, () => repeat(oneTransfer)),
      repeat(pushAndPull),
      repeat(eventThenBuild),
    ]);
  }
  const descriptors = () => readdirSync(`/proc/${proxy.process.child.pid}/fd`).length;
  /** Long enough for idle connections to close. */
  const rest = () => sleep(40_000);

  // The first load brings in the code that is loaded late.
  await load(30);
  await rest();
  const [descriptorsBefore, megabytes] = [descriptors(), []];
  for (let count = 0; count < LOADS; count++) {
    await load(seconds / LOADS);
    await sleep(10_000);
    megabytes.push(Math.round(statusOf(proxy, 'VmRSS')));
  }
  await rest();
  const diskMegabytes = filesUnder(dataDir).reduce((sum, path) => sum + statSync(path).size, 0) / 1e6;
  const peak = Math.round(peakMegabytes(proxy));
  console.log({
    ...counts,
    causes,
    megabytes,
    peak,
    diskMegabytes,
    descriptors: [descriptorsBefore, descriptors()],
  });
  assert.equal(counts.wrongBytes, 0);
  assert.deepEqual(causes, {});
  assert.ok(Math.round(diskMegabytes) <= 20, 'the store stays within its size');
  assert.equal((await proxy.direct('/healthz')).status, 200);
  assert.deepEqual(proxy.temporaryFiles(), []);
  assert.ok(descriptors() <= descriptorsBefore + 2, 'file descriptors return');
  // The allocator keeps what the first loads have freed. A leak goes on rising after those.
  const [middle, last] = [megabytes.slice(LOADS / 3, -LOADS / 3), megabytes.slice(-LOADS / 3)].map(median);
  assert.ok(last <= middle * 1.05, 'memory levels off');
  assert.ok(peak <= MOST_MEGABYTES, 'memory stays within the limit');
});
process.exit();
