import { randomBytes } from 'node:crypto';
import { startNode } from '../../rig/containerd.js';
import { buildRelayImage, startDockerd } from '../../rig/dockerd.js';
import { startDaemonFaults } from '../../rig/faults.js';
import { otherHost } from '../../rig/network.js';
import { attempt, freePort, run, waitFor } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';
import { ACCEPT, startRegistry } from '../../rig/registry.js';
import { testTimeouts } from '../../rig/timeouts.js';
import { expectWarnings } from '../../rig/warnings.js';

const APP = 'dev.registry.test/app:dev';

/** The daemon has a network namespace of its own, as in a VM, with no route back to the proxy. */
export async function testRelay(t, set) {
  const { netns } = await otherHost();
  const docker = await startDockerd(t, set, { netns });
  const relayImage = await buildRelayImage(docker);
  const settings = (more) => ({ docker: { host: docker.host, relayImage, prewarm: false, ...more } });
  const proxy = await startProxy(
    t,
    {
      listen: `127.0.0.1:${await freePort()}`,
      registries: { 'dev.registry.test': { upstream: 'none' } },
      ...settings(),
    },
    { ownProcess: true },
  );
  const node = await startNode(t, set, { proxy });
  const relays = async () =>
    (await docker('ps', '-aq', '--filter', 'label=autoregistry.relay')).split('\n').filter(Boolean);
  const base = { files: { base: randomBytes(8e6) }, steps: 'COPY base /' };
  async function deliver(mark) {
    await docker.build(APP, mark, base);
    return [await node.pullAndRun(APP), proxy.events('delivery').at(-1).method];
  }

  await t.test('builds are pushed through a relay, and leave the daemon as it was', async (t) => {
    await proxy.logged('no-loopback');
    await docker.build(APP, 'nobody pulls this');
    t.match((await proxy.cli('status')).stdout, /the relay starts when a build needs it/);
    t.same(await relays(), []);
    for (const mark of ['A', 'B']) t.same(await deliver(mark), [mark, 'push']);
    const names = ['one', 'two', 'three'].map((name) => `dev.registry.test/${name}:1`);
    for (const name of names)
      await docker.build(name, name, { files: { own: randomBytes(1e6) }, steps: 'COPY own /' });
    const before = await docker.listing();
    t.same(await Promise.all(names.map((name) => node.pullAndRun(name))), names, 'several at once');
    t.same(await docker.listing(), before);
    t.match(
      (await proxy.cli('status')).stdout,
      /Delivery +push through a relay, since the daemon does not share/,
    );
  });

  await t.test('a build for a localhost registry is published there, and not in the VM', async (t) => {
    const backend = await startRegistry(t);
    const registries = {
      'dev.registry.test': { upstream: 'none' },
      'localhost:5000': { ...backend.settings, pushTo: 'upstream' },
    };
    await proxy.configure({ registries });
    await docker.build('localhost:5000/app:dev', 'published');
    const { digest } = await proxy.manifest('localhost:5000/app:dev', { headers: { accept: ACCEPT } });
    t.match([digest, await backend.digestOf('app:dev')], [/^sha256/, digest]);
  });

  await t.test('it is unprivileged, on loopback only, and opens only the push endpoint', async (t) => {
    const [{ Config, HostConfig }] = JSON.parse(await docker('inspect', ...(await relays())));
    t.match(
      [Config.User, HostConfig],
      ['65534:65534', { Privileged: false, ReadonlyRootfs: true, CapDrop: ['ALL'] }],
    );
    const listening = (await attempt(['ss', '-Hltn'], { netns })).stdout.match(/\S+:\d+/g);
    t.match(listening, [/^127\.0\.0\.1:2\d{4}$/]);
    const statusOf = async (path, ...more) =>
      (
        await attempt(['curl', '-so/dev/null', '-w%{http_code}', ...more, `http://${listening[0]}${path}`], {
          netns,
        })
      ).stdout;
    for (const path of ['/', '/api/status', '/ca.crt', '/v2/app/manifests/dev?ns=dev.registry.test'])
      t.equal(await statusOf(path), '404', path);
    t.equal(await statusOf('/v2/autoregistry-delivery/blobs/uploads/', '-dx'), '401');
    t.same(await deliver('C'), ['C', 'push']);
  });

  await t.test(
    'it comes back after it is killed or the daemon restarts, and no pull fails meanwhile',
    async (t) => {
      expectWarnings(t, 'daemon-down');
      await docker('kill', ...(await relays()));
      t.equal((await deliver('D'))[0], 'D');
      await docker.stop();
      await docker.start();
      await waitFor('the proxy to connect', () => proxy.events('daemon-found').length === 2);
      t.same(await deliver('E'), ['E', 'push']);
    },
  );

  await t.test('it is swept after a crash, and gone after a stop', async (t) => {
    await proxy.stop('SIGKILL');
    await proxy.start();
    await waitFor('the sweep', async () => (await relays()).length === 0);
    t.match((await proxy.cli('doctor', '--live')).stdout, /ok +delivery[^]*ok +clean-up/);
    t.same(await relays(), [], 'a self-test leaves none');
    t.same(await deliver('swept'), ['swept', 'push']);
    t.equal((await relays()).length, 1);
    await proxy.stop();
    t.same(await relays(), []);
  });

  await t.test('an earlier relay that the daemon cannot remove does not block a new one', async (t) => {
    await proxy.start();
    await deliver('before');
    const [stuck] = await relays();
    const file = await docker('inspect', '-f', '{{.HostnamePath}}', stuck);
    await proxy.stop('SIGKILL');
    await run(['chattr', '+i', file]);
    t.teardown(async () => {
      await proxy.stop();
      await run(['chattr', '-i', file]);
      await docker('rm', '-f', stuck);
    });
    await proxy.start();
    t.same(await deliver('G'), ['G', 'push']);
    t.equal((await relays()).length, 2);
  });

  if (set === 'new') {
    await t.test('a VM that can connect back does, and gets the push endpoint alone', async (t) => {
      await proxy.start({ listen: `:${proxy.port}` });
      await deliver('starts it');
      const [host] = /127\S+$/.exec((await proxy.logged('relay-callback')).msg);
      t.same(await deliver('F'), ['F', 'push']);
      t.equal(
        (await attempt(['curl', '-so/dev/null', '-w%{http_code}', `http://${host}/ca.crt`], { netns }))
          .stdout,
        '404',
      );
      await proxy.stop();
    });
  }

  if (set === 'old') {
    await t.test('it stops when it is idle, and the next build starts it again', async (t) => {
      await proxy.start({}, { relayIdle: 3000 });
      t.same(await deliver('H'), ['H', 'push']);
      t.match(
        (await proxy.direct('/api/status')).text,
        /started the container autoregistry-relay-.*relayImage: none/,
      );
      await waitFor('the relay to stop', async () => (await relays()).length === 0, 60, 300);
      t.same(await deliver('I'), ['I', 'push']);
      await proxy.stop();
    });

    await t.test(
      'it stays while another container runs, but not for ever, nor for another relay',
      async (t) => {
        const api = await startDaemonFaults(t, docker);
        const sleeper = (...flags) =>
          docker('run', '-d', '--network=none', ...flags, APP, '/bin/busybox', 'sleep', '999');
        const ours = async () => (await docker('ps', '-q', '--filter', 'name=autoregistry-relay')) !== '';
        const stops = () => waitFor('the relay to stop', async () => !(await ours()), 60, 300);
        const [cluster, otherRelay] = [
          await sleeper(),
          await sleeper('--label', 'autoregistry.relay=another'),
        ];
        await proxy.start(settings({ host: api.url }), { relayIdle: 1000 });
        await deliver('before the pause');
        const looks = () => api.count(/^GET \/containers\/json$/);
        const before = looks();
        await waitFor('the idle time to pass three times', () => looks() >= before + 3);
        t.same([await deliver('after it'), proxy.events('relay').length], [['after it', 'push'], 1]);
        await docker('rm', '-f', cluster);
        await t.resolves(stops(), 'the VM gets to sleep');

        const busy = await sleeper();
        await proxy.restart({}, { relayKept: 2000 });
        t.same(await deliver('at the end of the day'), ['at the end of the day', 'push']);
        await t.resolves(stops());
        await docker('rm', '-f', busy, otherRelay);
        await proxy.stop();
      },
    );

    await t.test("under Docker Desktop's container isolation, doctor names that", async (t) => {
      const api = await startDaemonFaults(t, docker);
      const message = "sysbox containers can't share a network namespace with the host";
      api.on(/containers\/create/, (_, response) => response.writeHead(400).end(JSON.stringify({ message })));
      await proxy.start(settings({ host: api.url }), testTimeouts);
      t.same(await deliver('J'), ['J', 'export']);
      t.match(
        (await proxy.cli('doctor')).stdout,
        /warn +delivery: export.*\n +fix: .*Enhanced Container Isolation/,
      );
      await proxy.stop();
    });
  }

  await t.test('where it cannot run, builds are exported, and doctor says why', async (t) => {
    await docker.build('no-socat:1', 'none');
    const cases = [
      ['missing.test/socat:1', 'warn', /cannot pull missing.test/],
      ['no-socat:1', 'warn', /socat.*not found/],
      ['none', 'ok', /relayImage is none/],
    ];
    for (const [image, status, detail] of cases) {
      await proxy.start(settings({ relayImage: image }));
      t.same(await deliver(image), [image, 'export']);
      if (image !== 'none') await proxy.logged('no-relay');
      t.match(
        (await proxy.cliJson('doctor')).find(({ name }) => name === 'delivery'),
        { status, detail },
      );
      t.same(await relays(), []);
      await proxy.stop();
    }
  });
}
