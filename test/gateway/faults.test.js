// The link breaks, and either side dies. A pull gets the newest build, or an error.
import '../rig/isolate.js';
import { randomBytes } from 'node:crypto';
import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { startDockerd } from '../rig/dockerd.js';
import { DEV, startGateway, startLaptop, topLayerIn } from '../rig/gateway.js';
import { image, push } from '../rig/images.js';
import { attempt, folder, run, waitFor } from '../rig/processes.js';
import { BOB, htpasswd } from '../rig/registry.js';
import { expectWarnings } from '../rig/warnings.js';
import { startWire } from '../rig/wire.js';

const docker = await startDockerd(t, 'old');
const withBulk = (size) => ({ files: { bulk: randomBytes(size) }, steps: 'COPY bulk /bulk' });
const AWAY = /alice's laptop is away since/;
let count = 0;

async function startLinked(t, settings, wireOptions) {
  const name = `${DEV}/alice/app:${++count}`;
  t.teardown(() => docker.attempt('rmi', name));
  const gateway = await startGateway(t, settings);
  const wire = await startWire(t, gateway.port, wireOptions);
  const laptop = await startLaptop(t, docker);
  await laptop.connect(wire.port);
  return { name, gateway, wire, laptop, first: await laptop.send(name, 'first') };
}

/** Builds 8 MB, of which the wire carries half. */
async function sendHalf({ name, wire }) {
  wire.upLimit = wire.bytes.up + 4e6;
  await docker.build(name, 'second', withBulk(8e6));
  await waitFor('half of it', () => wire.bytes.up >= wire.upLimit);
  wire.bytes.up = 0;
  wire.upLimit = 0;
  return topLayerIn(docker, name);
}

await t.test('a broken transfer resumes, and the pull waits for it', async (t) => {
  const linked = await startLinked(t);
  const { name, gateway, wire, laptop } = linked;
  const second = await sendHalf(linked);
  t.match((await laptop.cli('status')).stdout, /app:1: sending, [\d.]+ MB of 8.0 MB/);
  const pulling = gateway.topLayer(name);
  wire.upLimit = Infinity;
  wire.cut();
  t.equal(await pulling, second);
  t.ok(wire.bytes.up < 4.5e6, `${wire.bytes.up} bytes after the break`);
});

await t.test('on a thin uplink, a layer holds up neither the pings nor the other names', async (t) => {
  const { name, gateway, wire, laptop, first } = await startLinked(t, {}, { bytesPerSecond: 200e3 });
  const [large, { connections, bytes }] = [`${name}-large`, wire];
  t.teardown(() => docker.attempt('rmi', large));
  const before = bytes.up;
  await docker.build(large, 'large', withBulk(5e6));
  await waitFor('the layer to start', () => bytes.up > before + 5e5);
  t.equal(await gateway.topLayer(name), first);
  t.ok(bytes.up < before + 4e6, 'the answer came before most of the layer had left');
  await waitFor(
    'the rest',
    () => laptop.events('send').some(({ image, state }) => image === large && state === 'sent'),
    90,
  );
  t.equal(await gateway.topLayer(large), await topLayerIn(docker, large));
  t.equal(wire.connections, connections, 'the link held');
});

await t.test('a laptop is killed in mid-transfer', async (t) => {
  expectWarnings(t, AWAY);
  const linked = await startLinked(t);
  const { name, gateway, wire, laptop } = linked;
  const second = await sendHalf(linked);
  await laptop.stop('SIGKILL');
  t.match(await gateway.manifest(name), {
    status: 502,
    reason: /alice's laptop is away since .* has not arrived/,
  });
  wire.upLimit = Infinity;
  await laptop.start();
  await laptop.linkIs('connected');
  t.equal(await gateway.topLayer(name), second);
  t.ok(wire.bytes.up < 4.5e6);
  t.same(gateway.temporaryFiles(), []);
});

await t.test('a gateway is killed in mid-transfer, and waits for the laptop after its start', async (t) => {
  expectWarnings(t, AWAY, /builds do not reach/);
  const linked = await startLinked(t);
  const { name, gateway, wire, laptop } = linked;
  await sendHalf(linked);
  await gateway.stop('SIGKILL');
  await docker.build(name, 'third');
  wire.upLimit = Infinity;
  await gateway.start();
  t.equal(await gateway.topLayer(name), await topLayerIn(docker, name));

  await sendHalf(linked);
  await gateway.stop('SIGKILL');
  await laptop.stop('SIGKILL');
  await gateway.start();
  t.match(
    await gateway.manifest(name),
    { status: 502, reason: /has not arrived/ },
    'the announcement outlasts it',
  );
  t.same((await (await gateway.operations()).checkStore(true)).verified.damaged, []);
});

await t.test('a sleeping laptop is away, and comes back by itself', async (t) => {
  expectWarnings(t, AWAY);
  const { name, gateway, laptop, first } = await startLinked(t);
  laptop.process.child.kill('SIGSTOP');
  t.equal(await gateway.topLayer(name), first);
  await gateway.logged(/alice's laptop at .* has ended: silent/);
  await docker.build(name, 'second');
  laptop.process.child.kill('SIGCONT');
  await waitFor(
    'the new link',
    () => laptop.events('link').filter(({ state }) => state === 'connected').length === 2,
  );
  t.equal(await gateway.topLayer(name), await topLayerIn(docker, name));
});

await t.test('a push by hand outlasts a build that was removed while the laptop was away', async (t) => {
  const { name, gateway, laptop } = await startLinked(t);
  await laptop.stop();
  const byHand = await image([100]);
  const send = (path, more) => gateway.ask(`https://${DEV}${path}`, more);
  await push(send, name.slice(DEV.length + 1), byHand);
  await docker('rmi', name);
  await laptop.start();
  await laptop.linkIs('connected');
  t.equal((await gateway.manifest(name)).headers['docker-content-digest'], byHand.digest);
});

await t.test("a user's later laptop replaces the earlier, which stays away", async (t) => {
  expectWarnings(
    t,
    /builds do not reach .* has replaced this one/,
    /^refused \/link .*has replaced/,
    /^failed \/link .*has replaced/,
  );
  const { name, gateway, wire, laptop } = await startLinked(t);
  const other = await startDockerd(t, 'new');
  const later = await startLaptop(t, other);
  await later.connect(gateway.port);
  await laptop.linkIs('replaced');
  const theirs = await later.send(name, 'on the later laptop');
  await laptop.restart();
  await laptop.linkIs('replaced');
  await docker.build(name, 'on the earlier laptop');
  t.equal(await gateway.topLayer(name), theirs);

  await laptop.connect(wire.port);
  await later.linkIs('replaced');
  t.equal(await gateway.topLayer(name), await topLayerIn(docker, name));
});

await t.test('a user who is removed supplies nothing from then on', async (t) => {
  expectWarnings(t, /wrong password or unknown user alice/, /manifest unknown/);
  const { name, gateway, laptop } = await startLinked(t);
  writeFileSync(gateway.users, htpasswd([BOB]));
  t.equal((await gateway.manifest(name, { login: BOB })).status, 404);
  t.match((await laptop.linkIs('connecting')).problem, /unknown user alice/);
});

await t.test('the quota drops replaced builds, and refuses a build that is too large', async (t) => {
  expectWarnings(t, /over the quota/);
  const { name, gateway, laptop } = await startLinked(t, {
    access: { buildQuota: '8MB' },
    store: { maxSize: '30MB' },
  });
  const digests = [];
  for (const mark of ['a', 'b', 'c', 'd']) {
    await laptop.send(name, mark, withBulk(3e6));
    digests.push((await gateway.pull(name)).digest);
  }
  await waitFor(
    () => `less than ${gateway.storedBytes()} bytes`,
    () => gateway.storedBytes() < 8e6,
  );
  const byDigest = (digest) => gateway.pull(`${DEV}/alice/app@${digest}`);
  await t.resolves(byDigest(digests[2]), 'the newest replaced build stays');

  await laptop.send(name, 'large', withBulk(9e6));
  t.match(
    (await laptop.cli('status')).stdout,
    /refused: alice's current builds would take 10 MB, over the quota of 8.0 MB/,
  );
  t.match(await gateway.manifest(name), { status: 502, reason: /over the quota/ });
  await gateway.restart({ store: { maxSize: '1MB' } });
  await (await gateway.operations()).prune({ all: true, dryRun: false });
  await t.resolves(byDigest(digests[3]), 'the last build outlasts eviction and prune');
  await gateway.logged(/^laptops' current builds .* over store.maxSize \(1.0 MB\).*lower access.buildQuota/);

  await gateway.setAccess({ buildQuota: '20MB' });
  t.equal(await gateway.topLayer(name), await topLayerIn(docker, name));
  await laptop.stop();
  t.equal((await gateway.cli('rm', name)).code, 0);
  t.equal(gateway.storedBytes(), 0);
});

await t.test("the gateway's disk is full", async (t) => {
  expectWarnings(t, /disk is full|ENOSPC|has not arrived/);
  const dataDir = folder();
  await run(['mount', '-t', 'tmpfs', '-o', 'size=6m,mode=700', 'tmpfs', dataDir]);
  const { name, gateway, laptop } = await startLinked(t, { dataDir });
  const { digest } = await gateway.pull(name);
  await attempt(['dd', 'if=/dev/zero', `of=${join(dataDir, 'filler')}`, 'bs=4k']);
  await laptop.send(name, 'second', withBulk(1e6));
  t.match(await gateway.manifest(name), { status: 502, reason: /the gateway's disk is full/ });
  await laptop.stop();
  t.match(await gateway.manifest(name), { status: 502, reason: /has not arrived/ });
  await gateway.restart();
  t.match(await gateway.manifest(name), { status: 502, reason: /has not arrived/ }, 'also after a restart');
  await t.resolves(gateway.pull(`${DEV}/alice/app@${digest}`));

  rmSync(join(dataDir, 'filler'));
  await laptop.start();
  await laptop.buildIs(name, 'sent');
  t.equal(await gateway.topLayer(name), await topLayerIn(docker, name));
});
