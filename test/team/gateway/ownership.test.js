// Whose a name is, who may read a build's layers, and what counts against its user's quota.
import { existsSync } from 'node:fs';
import t from 'tap';
import { CLUSTER, DEV, startGateway, startLaptop, startScriptedLaptop } from '../../rig/gateway.js';
import { basic } from '../../rig/http.js';
import { image, layer, push } from '../../rig/images.js';
import { waitFor } from '../../rig/processes.js';
import { ALICE, BOB } from '../../rig/registry.js';
import { startDaemonStandIn } from '../../rig/stand-ins/daemon.js';
import { startRegistryStandIn } from '../../rig/stand-ins/registry.js';
import { answered, expectWarnings, fallback, notice } from '../../rig/warnings.js';
import { withBulk } from './linked.js';

const UP = 'up.registry.test';
const REFUSED = { event: 'build', result: 'refused' };
const builds = [`${DEV}/*:dev-{user}`, `${UP}/*:dev-{user}`];

for (const host of [DEV, UP]) {
  await t.test(`only its owner may push or delete a name at ${host}`, async (t) => {
    expectWarnings(t, answered(403), fallback('local'));
    const upstream = await startRegistryStandIn(t);
    const gateway = await startGateway(t, { registries: { [UP]: upstream.settings }, access: { builds } });
    const as = (login) => (path, more) => gateway.ask(`https://${host}${path}`, { ...more, login });
    const [hers, his] = [await image(), await image()];
    await push(as(ALICE), 'api:dev-alice', hers);
    await push(as(BOB), 'api:dev-bob', his);
    await push(as(BOB), 'api:nobodys', his);

    const put = { method: 'PUT', body: his.bytes, headers: { 'content-type': his.mediaType } };
    const attempts = [
      ['manifests/dev-alice', put],
      [`manifests/${his.digest}?tag=free&tag=dev-alice`, put],
      ['manifests/nobodys?tag=dev-alice', put],
      ['manifests/dev-alice', { method: 'DELETE' }],
      ...(host === DEV ? [`manifests/${hers.digest}`, `blobs/${hers.layers[0].digest}`] : []).map((path) => [
        path,
        { method: 'DELETE' },
      ]),
    ];
    for (const [path, options] of attempts)
      for (const login of [BOB, CLUSTER])
        t.match(
          await as(login)(`/v2/api/${path}`, options),
          { status: 403, reason: /dev-alice is alice's name/ },
          path,
        );
    t.equal((await gateway.pull(`${host}/api:dev-alice`)).digest, hers.digest);

    // Her laptop's build has the digest of his push, which he then deletes.
    const docker = await startDaemonStandIn(t);
    const laptop = await startLaptop(t, docker);
    await laptop.connect(gateway.port);
    const built = await laptop.send(`${host}/api:dev-alice`, 'hers');
    const { body, digest, headers } = await gateway.pull(`${host}/api:dev-alice`);
    await laptop.stop();
    await push(as(BOB), 'api:copy', { bytes: body, mediaType: headers['content-type'] });
    t.equal((await as(BOB)(`/v2/api/manifests/${digest}`, { method: 'DELETE' })).status, 202);
    t.equal(await gateway.topLayer(`${host}/api:dev-alice`), built);
  });
}

for (const kind of ['on disk', 'in a registry']) {
  await t.test(
    `with the store ${kind}, access to a layer goes with the last build that has it`,
    async (t) => {
      expectWarnings(t, answered(404), answered(502), REFUSED);
      const upstream = await startRegistryStandIn(t, { auth: 'bearer' });
      const store = kind === 'on disk' ? {} : { registry: (await startRegistryStandIn(t)).url };
      const gateway = await startGateway(t, {
        store,
        registries: { [UP]: upstream.settings },
        access: { builds, buildQuota: '25kB' },
      });
      const secret = await layer(10_000);
      await upstream.put('secret:1', await image([secret]));
      await gateway.pull(`${UP}/secret:1`, { headers: { authorization: basic(BOB) } });
      const [alice, bob] = await Promise.all(
        [ALICE, BOB].map((login) => startScriptedLaptop(t, gateway.port, login)),
      );
      const [HERS, HIS] = [`${DEV}/api:dev-alice`, `${DEV}/api:dev-bob`];
      async function send(laptop, name, made) {
        laptop.images.set(name, await made);
        return (await gateway.manifest(name)).status;
      }
      const reads = async () => (await gateway.blob(`${DEV}/api`, secret.digest)).status;
      const remove = async (name) => (await gateway.operations()).remove(name);

      const partial = await image([secret, 10]);
      t.equal(await send(alice, HERS, { ...partial, blobs: partial.blobs.slice(0, 2) }), 502);
      t.equal(await reads(), 404, 'a build that has not arrived gives none');

      const shared = await image([secret]);
      await send(alice, HERS, shared);
      await send(alice, HERS, image([secret, 10]));
      await send(bob, HIS, shared);
      await remove(HERS);
      t.equal(await reads(), 200, "bob's build still has it");
      t.equal((await gateway.pull(`${DEV}/api@${shared.digest}`)).digest, shared.digest);
      await remove(`${DEV}/api@${shared.digest}`);
      t.equal(await reads(), 404, 'after rm');

      const mount = `https://${DEV}/v2/mine/blobs/uploads/?mount=${secret.digest}&from=api`;
      t.equal((await gateway.ask(mount, { method: 'POST' })).status, 202, 'nor can it be mounted');
      const claimed = await image([secret, 20]);
      t.equal(
        await send(bob, HIS, { ...claimed, blobs: [claimed.config, claimed.layers[1]] }),
        502,
        'or claimed by its digest',
      );

      for (const layers of [[secret, 10], [secret, 6000], [6000]]) await send(alice, HERS, image(layers));
      t.equal(await reads(), 200, 'a replaced build gives access');
      await send(alice, HERS, image([12_000]));
      t.equal(await reads(), 404, 'until the quota drops it');
      if (kind === 'on disk') t.ok(existsSync(gateway.blobPath(secret.digest)), "bob's cached copy stays");
    },
  );
}

await t.test("a dropped build frees its own layers, and not another user's", async (t) => {
  const gateway = await startGateway(t, { access: { builds, buildQuota: '25kB' } });
  const [common, own] = [await layer(10_000), await layer(10_000)];
  async function send(login, ...layerLists) {
    const { images } = await startScriptedLaptop(t, gateway.port, login);
    for (const layers of layerLists) {
      images.set(`${DEV}/api:dev-${login.username}`, await image(layers));
      await gateway.pull(`${DEV}/api:dev-${login.username}`);
    }
  }
  await send(BOB, [common], [10]);
  await gateway.restart();
  await send(ALICE, [common, own], [10], [20_000]);
  await waitFor('her layer to go', () => !existsSync(gateway.blobPath(own.digest)));
  t.ok(existsSync(gateway.blobPath(common.digest)));
});

await t.test('the quota counts what the tags name now', async (t) => {
  expectWarnings(t, REFUSED, notice('send'));
  const docker = await startDaemonStandIn(t);
  const gateway = await startGateway(t, { access: { buildQuota: '1MB' } });
  const laptop = await startLaptop(t, docker);
  await laptop.connect(gateway.port);
  const names = ['api', 'worker', 'web'].map((name) => `${DEV}/alice/${name}:dev`);
  async function allArrive(title, those = names) {
    for (const name of those) await laptop.buildIs(name, 'sent');
    for (const name of those) t.equal(await gateway.topLayer(name), await docker.topLayer(name), title);
  }
  let base;
  for (const round of ['first', 'second']) {
    base = withBulk(600e3);
    for (const name of names) await laptop.send(name, `${name} ${round}`, base);
    await allArrive(`on the ${round} base, with no pull to make it try again`);
  }

  await laptop.stop();
  base = withBulk(600e3);
  await docker('rmi', names[2]);
  for (const name of names.slice(0, 2)) await docker.build(name, `${name} while away`, base);
  await gateway.restart();
  await laptop.start();
  await allArrive('after changes while the laptop was away', names.slice(0, 2));

  await laptop.send(names[2], 'on a base of its own', withBulk(600e3));
  await laptop.buildIs(names[2], 'refused');
  await docker('rmi', names[0], names[1]);
  await allArrive('once docker rmi has made room', [names[2]]);
  await waitFor('the disk to hold no more than the quota', () => gateway.storedBytes() <= 1e6);
});

await t.test('a load is a build under an agreed name, or as ko tags it, and under no other', async (t) => {
  expectWarnings(t, notice('send'), answered(502));
  const docker = await startDaemonStandIn(t);
  const gateway = await startGateway(t, { access: { builds } });
  const laptop = await startLaptop(t, docker);
  await laptop.connect(gateway.port);
  const NAME = `${DEV}/api:dev-alice`;
  for (const [loadedAs, status] of [
    [NAME, 200],
    [`${DEV}/api:0a1b2c3d`, 200],
    [`${DEV}/web:dev-alice`, 200],
    [`${DEV}/web:1.0`, 502],
    ['vendor.test/licensed:1', 502],
  ]) {
    const made = await image();
    await docker.load(loadedAs, made);
    if (loadedAs !== NAME) await docker('tag', loadedAs, NAME);
    const { json, ...answer } = await gateway.manifest(NAME);
    t.same(
      [answer.status, json.config?.digest],
      [status, status === 200 ? made.config.digest : undefined],
      loadedAs,
    );
  }
});
