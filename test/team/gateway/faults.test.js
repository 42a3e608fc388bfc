// The link breaks, and either side dies. A pull gets the newest build, or an error.
import { writeFileSync } from 'node:fs';
import t from 'tap';
import { DELIVERY, startDaemonFaults } from '../../rig/faults.js';
import { DEV, startLaptop } from '../../rig/gateway.js';
import { image, push } from '../../rig/images.js';
import { gate, waitFor } from '../../rig/processes.js';
import { ALICE, BOB, htpasswd } from '../../rig/registry.js';
import { startDaemonStandIn } from '../../rig/stand-ins/daemon.js';
import { answered, expectWarnings, fallback, notice } from '../../rig/warnings.js';
import { linkedPairs, withBulk } from './linked.js';

const docker = await startDaemonStandIn(t);
const startLinked = linkedPairs(docker);
const OWN = { ownProcess: true };

/** Builds 8 MB, of which the wire carries half. */
async function sendHalf({ name, wire }) {
  wire.upLimit = wire.bytes.up + 4e6;
  await docker.build(name, 'second', withBulk(8e6));
  await waitFor('half of it', () => wire.bytes.up >= wire.upLimit);
  wire.bytes.up = 0;
  wire.upLimit = 0;
  return docker.topLayer(name);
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

await t.test('a laptop that stops during a delivery has no build refused, and sends it later', async (t) => {
  expectWarnings(t, 'transfers-cut');
  const api = await startDaemonFaults(t, docker);
  const options = { settings: { docker: { host: api.url } }, timeouts: { shutdownStep: 600_000 } };
  const { name, gateway, laptop } = await startLinked(t, {}, { laptop: options });
  const [begun, hasLeft] = [gate(), gate()];
  api.on(DELIVERY, () => begun.open());
  await docker.build(name, 'second');
  await begun;
  // The delivery can't end before its temporary tag is removed, so the laptop has to leave first.
  api.on(/^DELETE/, (request, response, pass) => hasLeft.then(() => pass()));
  const stopping = laptop.stop();
  await gateway.logged({ event: 'link', state: 'stopping' }).finally(hasLeft.open);
  await stopping;
  api.heal();
  await laptop.start();
  await laptop.buildIs(name, 'sent');
  t.same(gateway.events({ event: 'build', result: 'refused' }), []);
});

await t.test('on a thin uplink, a layer holds up neither the pings nor the other names', async (t) => {
  // The layer takes longer than the silence after which the link would be given up.
  const timeouts = { laptopSilence: 5000 };
  const { name, gateway, wire, laptop, first } = await startLinked(
    t,
    {},
    { wire: { bytesPerSecond: 600e3 }, gateway: { timeouts }, laptop: { timeouts } },
  );
  const [large, { connections, bytes }] = [`${name}-large`, wire];
  t.teardown(() => docker('rmi', large));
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
  t.equal(await gateway.topLayer(large), await docker.topLayer(large));
  t.equal(wire.connections, connections, 'the link held');
});

await t.test('a laptop is killed in mid-transfer', async (t) => {
  expectWarnings(t, fallback('local'), answered(502));
  const linked = await startLinked(t, {}, { laptop: OWN });
  const { name, gateway, wire, laptop } = linked;
  const second = await sendHalf(linked);
  await gateway.withTimeouts({ laptopSilence: 200 }, async () => {
    await laptop.stop('SIGKILL');
    t.match(await gateway.manifest(name), {
      status: 502,
      reason: /alice's laptop is away since .* has not arrived/,
    });
  });
  wire.upLimit = Infinity;
  await laptop.start();
  await laptop.linkIs('connected');
  t.equal(await gateway.topLayer(name), second);
  t.ok(wire.bytes.up < 4.5e6);
  t.same(gateway.temporaryFiles(), []);
});

await t.test('a gateway is killed in mid-transfer, and waits for the laptop after its start', async (t) => {
  expectWarnings(t, fallback('local'), answered(502), notice('link'));
  const linked = await startLinked(t, {}, { gateway: OWN, laptop: OWN });
  const { name, gateway, wire, laptop } = linked;
  await sendHalf(linked);
  await gateway.stop('SIGKILL');
  await docker.build(name, 'third');
  wire.upLimit = Infinity;
  await gateway.start();
  t.equal(await gateway.topLayer(name), await docker.topLayer(name));

  await sendHalf(linked);
  await gateway.stop('SIGKILL');
  await laptop.stop('SIGKILL');
  await gateway.start({}, { laptopSilence: 200 });
  t.match(
    await gateway.manifest(name),
    { status: 502, reason: /has not arrived/ },
    'the announcement outlasts it',
  );
  t.same((await (await gateway.operations()).checkStore(true)).verified.damaged, []);
});

await t.test('a push by hand outlasts a build that was removed while the laptop was away', async (t) => {
  const { name, gateway, laptop } = await startLinked(t);
  await laptop.stop();
  const byHand = await image([100]);
  const send = (path, more) => gateway.ask(`https://${DEV}${path}`, { ...more, login: ALICE });
  await push(send, name.slice(DEV.length + 1), byHand);
  await docker('rmi', name);
  await laptop.start();
  await laptop.linkIs('connected');
  t.equal((await gateway.manifest(name)).headers['docker-content-digest'], byHand.digest);
});

await t.test("a user's later laptop replaces the earlier, which stays away", async (t) => {
  expectWarnings(t, notice('link'), answered(409));
  const { name, gateway, wire, laptop } = await startLinked(t);
  const other = await startDaemonStandIn(t);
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
  t.equal(await gateway.topLayer(name), await docker.topLayer(name));
});

await t.test('a user who is removed supplies nothing from then on', async (t) => {
  expectWarnings(t, answered(401), notice('link'), answered(404));
  const { name, gateway, laptop } = await startLinked(t);
  writeFileSync(gateway.users, htpasswd([BOB]));
  t.equal((await gateway.manifest(name, { login: BOB })).status, 404);
  t.match((await laptop.linkIs('connecting')).problem, /unknown user alice/);
});

await t.test('the quota drops replaced builds, and refuses a build that is too large', async (t) => {
  expectWarnings(t, { event: 'build', result: 'refused' }, notice('send'), answered(502));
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
    /refused: alice's current builds would take 9.0 MB, over the quota of 8.0 MB/,
  );
  t.match(await gateway.manifest(name), { status: 502, reason: /over the quota/ });
  await gateway.restart({ store: { maxSize: '1MB' } });
  await (await gateway.operations()).prune({ all: true, dryRun: false });
  await t.resolves(byDigest(digests[3]), 'the last build outlasts eviction and prune');
  t.match(
    (await gateway.logged(notice('over-budget'))).msg,
    /^laptops' current builds .* over store.maxSize \(1.0 MB\).*lower access.buildQuota/,
  );

  await gateway.setAccess({ buildQuota: '20MB' });
  t.equal(await gateway.topLayer(name), await docker.topLayer(name));
  await laptop.stop();
  t.equal((await gateway.cli('rm', name)).code, 0);
  t.equal(gateway.storedBytes(), 0);
});
