// What takes a real daemon, a stopped process or a full disk.
import '../../rig/isolate.js';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { startDockerd } from '../../rig/dockerd.js';
import { SETS } from '../../rig/engines.js';
import { DEV, startGateway, startLaptop } from '../../rig/gateway.js';
import { image } from '../../rig/images.js';
import { attempt, file, folder, run, waitFor } from '../../rig/processes.js';
import { startRegistry } from '../../rig/registry.js';
import { answered, expectWarnings, fallback, notice } from '../../rig/warnings.js';
import { linkedPairs, withBulk } from './linked.js';

const NAME = `${DEV}/alice/app:1`;
const dockers = { old: await startDockerd(t, 'old'), new: await startDockerd(t, 'new') };
const docker = dockers.old;
const startLinked = linkedPairs(docker);

for (const set of SETS) {
  await t.test(
    `an image that the ${set} daemon pulled, or loaded under another name, stays on the laptop`,
    async (t) => {
      expectWarnings(t, notice('send'), answered(502), 'daemon-down');
      const [docker, registry, gateway] = [dockers[set], await startRegistry(t), await startGateway(t)];
      const laptop = await startLaptop(t, docker);
      await laptop.connect(gateway.port);
      const pulled = await registry.put('secret:1', await image());
      const source = `127.0.0.1:${registry.port}/secret:1`;
      await docker('pull', source);
      const archive = file('');
      const other = dockers[set === 'old' ? 'new' : 'old'];
      await other.build('loaded:1', set);
      await other('save', '-o', archive, 'loaded:1');
      await other('rmi', 'loaded:1');
      await docker('load', '-i', archive);

      for (const from of [source, 'loaded:1']) {
        await laptop.send(NAME, from);
        await docker('tag', from, NAME);
        t.match(await gateway.manifest(NAME), {
          status: 502,
          reason: /alice's .* was (pulled|loaded under another)/,
        });
        await laptop.buildIs(NAME, 'refused');
      }
      t.equal(
        (await gateway.blob(`${DEV}/alice/app`, pulled.layers[0].digest, { method: 'HEAD' })).status,
        404,
      );
      await docker('tag', source, NAME);
      await docker('save', '-o', archive, NAME);
      await docker('rmi', NAME, 'loaded:1', source);
      await laptop.stop();
      await docker.stop().then(docker.start);
      await laptop.start();
      await laptop.linkIs('connected');
      await docker('load', '-i', archive);
      t.match(
        await gateway.manifest(NAME),
        { status: 502, reason: /only builds leave/ },
        'nor does a load make it a build',
      );
      await docker('rmi', NAME);
    },
  );

  await t.test(`an image that the ${set} daemon loads under an agreed name is a build`, async (t) => {
    expectWarnings(t, 'daemon-down');
    const [docker, gateway] = [dockers[set], await startGateway(t)];
    const laptop = await startLaptop(t, docker);
    await laptop.connect(gateway.port);
    // It has no date, as reproducible builds may not.
    const made = await image();
    const layer = made.layers[0].diffId;
    await docker.load(NAME, made);
    await laptop.buildIs(NAME, 'sent');
    t.equal(await gateway.topLayer(NAME), layer);

    await docker.stop().then(docker.start);
    await laptop.restart();
    await docker('tag', NAME, `${NAME}-again`);
    await laptop.buildIs(`${NAME}-again`, 'sent');
    t.equal(await gateway.topLayer(`${NAME}-again`), layer, 'also once the daemon has forgotten the load');
    await docker('rmi', NAME, `${NAME}-again`);
  });
}

await t.test('a pulled image stays, though nothing shows its pull any more', async (t) => {
  expectWarnings(t, notice('send'), answered(502));
  const [registry, gateway] = [await startRegistry(t), await startGateway(t)];
  await registry.put('secret:1', await image());
  const source = `127.0.0.1:${registry.port}/secret:1`;
  await docker('pull', source);
  await docker('tag', source, NAME);
  await docker('rmi', source);
  await docker.stop().then(docker.start);
  await (await startLaptop(t, docker)).connect(gateway.port);
  t.match(await gateway.manifest(NAME), { status: 502, reason: /not known to be built/ });
  await docker('rmi', NAME);
});

await t.test('a sleeping laptop is away, and comes back by itself', async (t) => {
  expectWarnings(t, fallback('local'), answered(502));
  const timeouts = { laptopSilence: 5000 };
  const { name, gateway, laptop, first } = await startLinked(
    t,
    {},
    { gateway: { timeouts }, laptop: { timeouts, ownProcess: true } },
  );
  laptop.process.child.kill('SIGSTOP');
  t.equal(await gateway.topLayer(name), first);
  t.match(
    (await gateway.logged({ event: 'link', state: 'silent' })).msg,
    /alice's laptop at .* has ended: silent/,
  );
  await docker.build(name, 'second');
  laptop.process.child.kill('SIGCONT');
  await waitFor(
    'the new link',
    () => laptop.events('link').filter(({ state }) => state === 'connected').length === 2,
  );
  t.equal(await gateway.topLayer(name), await docker.topLayer(name));
});

await t.test("the gateway's disk is full", async (t) => {
  expectWarnings(t, { event: 'build', result: 'refused' }, notice('send'), answered(502), 'store-failure');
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
  t.equal(await gateway.topLayer(name), await docker.topLayer(name));
});
