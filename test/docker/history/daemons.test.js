import '../../rig/isolate.js';
import { randomBytes } from 'node:crypto';
import { rmSync } from 'node:fs';
import t from 'tap';
import { tools } from '../../rig/clients.js';
import { buildRelayImage, context, startDockerd } from '../../rig/dockerd.js';
import { SETS } from '../../rig/engines.js';
import { startDaemonFaults } from '../../rig/faults.js';
import { DEV, startGateway, startLaptop } from '../../rig/gateway.js';
import { otherHost } from '../../rig/network.js';
import { gate, run } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';
import { BASE, pull, testGoingBack } from './going-back.js';

const registries = { 'docker.io': { upstream: 'none' } };
const proxyOn = (t, host, more) => startProxy(t, { registries, docker: { host, ...more } });

for (const set of SETS)
  await t.test(`the ${set} Docker`, async (t) => {
    const docker = await startDockerd(t, set);
    const api = await startDaemonFaults(t, docker);
    const proxy = await proxyOn(t, api.url);
    const { history, undo } = await proxy.operations();
    /** Leaves the tag at its last mark, and the builds before that in the store alone. */
    async function deliver(name, marks, options) {
      for (const mark of marks) await docker.build(name, mark, options).then(() => pull(proxy, name));
      await docker('image', 'prune', '-f');
      return docker.id(name);
    }
    await t.test('goes back', (t) => testGoingBack(t, docker, proxy));

    await t.test('a build that ends during an undo keeps the tag', async (t) => {
      for (const call of [/images\/load/, /\/tag\?repo=docker.io/]) {
        await deliver('raced:dev', [`A ${call}`, `B ${call}`]);
        const [reached, built] = [gate(), gate()];
        api.on(call, (request, response, pass) => (api.heal(), reached.open(), built.then(() => pass())));
        const undoing = t.rejects(undo({ image: 'raced:dev' }), /got a new build meanwhile, and keeps it/);
        await reached;
        const id = await docker.build('raced:dev', `C ${call}`).finally(built.open);
        await undoing;
        t.equal(await docker.id('raced:dev'), id, String(call));
        t.match((await history('raced:dev'))[0], { id, current: true });
      }
      t.equal((await history('raced:dev')).length, 6);
    });

    await t.test('layers that were left out are sent if the daemon has lost them meanwhile', async (t) => {
      await deliver('lost:dev', ['A', 'B'], { files: { own: randomBytes(1e6) }, steps: 'COPY own /' });
      const dropAll = async () => {
        await docker('image', 'prune', '-af');
        if (set === 'new') await docker('builder', 'prune', '-af');
      };
      api.on(/images\/load/, (request, response, pass) => (api.heal(), dropAll().then(() => pass())));
      await t.rejects(undo({ image: 'lost:dev' }), /was removed meanwhile/);
      t.match(await undo({ image: 'lost:dev' }), { to: 1, source: 'daemon' });
      t.equal(await docker('run', '--rm', '--network=none', 'lost:dev'), 'A');
    });

    await t.test('a load that fails changes nothing', async (t) => {
      const id = await deliver('fails:dev', ['A', 'B']);
      api.on(/images\/load/, (request, response) => response.end('{"error":"no space left on device"}'));
      await t.rejects(
        undo({ image: 'fails:dev' }),
        /did not take build 1 back from the store: no space left/,
      );
      api.heal();
      t.match(
        [await docker.id('fails:dev'), await history('fails:dev')],
        [id, [{ current: true }, { kept: 'store' }]],
      );
    });

    await t.test(
      "a connected laptop's earlier build still counts as built, and reaches the gateway",
      async (t) => {
        const [name, gateway, laptop] = [
          `${DEV}/alice/app:1`,
          await startGateway(t),
          await startLaptop(t, docker),
        ];
        await laptop.connect(gateway.port);
        const good = await laptop.send(name, 'good');
        await laptop.send(name, 'bad');
        await docker('image', 'prune', '-f');
        // The store may drop these records, so the history has the origin too.
        await laptop.stop();
        rmSync(`${laptop.dataDir}/records/origins`, { recursive: true });
        await laptop.start();
        await laptop.linkIs('connected');
        t.match(await laptop.cli('undo', name), {
          code: 0,
          stdout: /is build 1 .*, in place of build 2, from the store/,
        });
        t.equal(await gateway.topLayer(name), good);
      },
    );

    if (set === 'new')
      await t.test('a build for another platform, or for two, comes back with its id', async (t) => {
        for (const [index, platforms] of ['linux/arm64', 'linux/arm64,linux/amd64'].entries()) {
          const [name, options] = [`platforms:${index}`, { ...BASE, args: ['--platform', platforms] }];
          const id = await deliver(name, ['A'], options);
          await deliver(name, ['B'], options);
          const { source, sent } = await undo({ image: name });
          t.same([source, sent < 20_000, await docker.id(name)], ['store', true, id], platforms);
        }
      });

    if (set === 'new')
      await t.test(
        "the commit comes from a build's provenance, and a rebuild of the same is no new build",
        async (t) => {
          const cwd = context('in git');
          await run(
            ['sh', '-c', 'git init && git add . && git -c user.name=a -c user.email=a@a.test commit -m a'],
            { cwd },
          );
          for (let count = 0; count < 2; count++)
            await docker('build', '-q', '-t', 'git:dev', cwd).then(() => pull(proxy, 'git:dev'));
          const [commit, id] = [await run(['git', 'rev-parse', 'HEAD'], { cwd }), await docker.id('git:dev')];
          t.same(
            (await history('git:dev')).map((build) => [build.id, build.commit]),
            [[id, commit]],
          );
        },
      );
  });

await t.test('a daemon in a VM, with a large base that only another image has', async (t) => {
  const docker = await startDockerd(t, 'new', { netns: (await otherHost()).netns });
  const proxy = await proxyOn(t, docker.host, { relayImage: await buildRelayImage(docker) });
  const large = { files: { base: randomBytes(17e6) }, steps: BASE.steps };
  await docker.build('other:1', 'other', large);
  const id = await docker.build('app:dev', 'large', large);
  await pull(proxy, 'app:dev');
  await docker.build('app:dev', 'small');
  await docker('image', 'prune', '-f');
  const { source, sent } = await proxy.cliJson('undo', 'app:dev');
  t.same([source, sent < 20_000, await docker.id('app:dev')], ['store', true, id]);
});

for (const set of SETS)
  await t.test(`the ${set} Podman`, async (t) => {
    const { podman, startPodmanService } = tools(undefined, { set });
    const proxy = await proxyOn(t, await startPodmanService(t));
    const id = async (name) => `sha256:${await podman('inspect', '-f', '{{.Id}}', name)}`;
    const build = (name, mark, options) =>
      podman('build', '-q', '--layers', '-t', name, ...options.args, context(mark, options)).then(() =>
        id(name),
      );
    await testGoingBack(t, Object.assign(podman, { id, build }), proxy);
    t.equal((await proxy.cliJson('history', 'localhost/app:dev')).length, 3, 'under either of its names');
  });
