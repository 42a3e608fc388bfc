import { daemonFor } from '../../../dist/docker/daemon/daemon.js';
import { pastEvents } from '../../../dist/docker/daemon/origins/events.js';
import { ImageOrigins } from '../../../dist/docker/daemon/origins/image-origins.js';
import { push as pushFrom } from '../../../dist/docker/daemon/transfers.js';
import { parseImageName } from '../../../dist/base/oci/reference.js';
import { startFaults } from '../../rig/faults.js';
import { image } from '../../rig/images.js';
import { startProxy } from '../../rig/proxy.js';
import { startRegistryStandIn } from '../../rig/stand-ins/registry.js';
import { testTimeouts } from '../../rig/timeouts.js';

/** What the proxy relies on in a daemon, through its own client. It runs against the real ones and their stand-in. */
export async function daemonContract(t, docker) {
  const daemon = daemonFor(docker.host, testTimeouts);
  t.teardown(() => daemon.close());
  const registry = await startRegistryStandIn(t);
  const HOST = `127.0.0.1:${registry.port}`;
  const find = (name) => daemon.ask(parseImageName(name), async () => 0);
  const engine = await daemon.engine();

  await t.test('a name gives its latest image, under any spelling', async (t) => {
    t.same(await find('app:dev'), { state: 'lacks' });
    for (const mark of ['A', 'B']) {
      const id = await docker.build('app:dev', mark);
      const { image } = await find('docker.io/library/app:dev');
      t.match(image, { id, tags: ['app:dev'], platforms: ['linux/amd64'], complete: true, foreign: false });
      t.equal(image.diffIds.at(-1), await docker.topLayer('app:dev'));
    }
    await docker('tag', 'app:dev', 'Team.Test/a/b:1');
    t.equal((await find('team.test/a/b:1')).image.id, await docker.id('app:dev'));
    t.same((await daemon.tagsIn(parseImageName('team.test/a/b').repository)).tags, ['1']);
    await docker('rmi', 'Team.Test/a/b:1');
    t.same([(await find('team.test/a/b:1')).state, (await find('app:dev')).state], ['lacks', 'has']);
  });

  await t.test('a build is told from a pull, also under a new name', async (t) => {
    const origins = new ImageOrigins({ get: async () => undefined, put: async () => {} });
    const originOf = async (name) => (await origins.of((await find(name)).image)).origin;
    await registry.put('theirs:1', await image());
    await docker('pull', `${HOST}/theirs:1`);
    await docker('tag', `${HOST}/theirs:1`, 'renamed:1');
    t.equal(await originOf('app:dev'), 'built');
    for (const name of [`${HOST}/theirs:1`, 'renamed:1']) t.not(await originOf(name), 'built', name);
    t.match((await pastEvents(engine)).slice(-2), [
      { action: 'pull', subject: `${HOST}/theirs:1`, names: [`${HOST}/theirs:1`] },
      { action: 'tag', id: await docker.id('renamed:1'), names: ['docker.io/library/renamed:1'] },
    ]);
  });

  await t.test('a load is told by the name that it gave', async (t) => {
    await docker.load('loaded:1', await image());
    await docker('tag', 'loaded:1', 'loaded-and-renamed:1');
    const origins = new ImageOrigins({ get: async () => undefined, put: async () => {} });
    t.same(await origins.of((await find('loaded-and-renamed:1')).image), {
      origin: 'loaded',
      names: ['docker.io/library/loaded:1'],
    });
  });

  await t.test('a push ends with its digest, or with its error', async (t) => {
    const transfer = { signal: new AbortController().signal, progress() {} };
    await docker('tag', 'app:dev', `${HOST}/mine:1`);
    const order = { repository: `${HOST}/mine`, tag: '1', onLoopback: true };
    t.equal(await pushFrom(engine, order, transfer), await registry.digestOf('mine:1'));
    const closed = await startFaults(t, registry.url);
    closed.on(/manifests/, (request, response) =>
      response.writeHead(403).end('{"errors":[{"code":"DENIED"}]}'),
    );
    await docker('tag', 'app:dev', `127.0.0.1:${closed.port}/mine:1`);
    await t.rejects(
      pushFrom(engine, { ...order, repository: `127.0.0.1:${closed.port}/mine` }, transfer),
      /denied|403/i,
    );
  });

  for (const transfer of ['push', 'export']) {
    await t.test(
      `a build is announced, and is delivered by ${transfer} with nothing left behind`,
      async (t) => {
        const proxy = await startProxy(t, {
          docker: { host: docker.host, transfer },
          registries: { 'docker.io': { upstream: 'none' } },
        });
        await proxy.logged('daemon-found');
        await proxy.pull('app:dev');
        const id = await docker.build('app:dev', transfer);
        await proxy.logged({ event: 'delivery', id, method: transfer });
        t.equal(
          (await proxy.pull('app:dev')).config.rootfs.diff_ids.at(-1),
          await docker.topLayer('app:dev'),
        );
        t.notMatch((await docker.listing()).join(), 'autoregistry');
      },
    );
  }

  await t.test(
    'a stopped daemon is down, and comes back with its images and without its events',
    async (t) => {
      await docker.stop();
      t.equal((await find('app:dev')).state, 'down');
      await docker.start();
      t.equal((await find('app:dev')).image.id, await docker.id('app:dev'));
      t.same((await pastEvents(engine)) ?? [], []);
    },
  );
}
