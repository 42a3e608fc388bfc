import '../../rig/isolate.js';
import t from 'tap';
import { startDockerd } from '../../rig/dockerd.js';
import { cleanEnv } from '../../rig/environment.js';
import { start, waitFor } from '../../rig/processes.js';
import { CLI, startProxy } from '../../rig/proxy.js';
import { prepareStandIns, startStandIn } from '../../rig/stand-ins/node.js';

for (const set of ['old', 'new']) {
  await t.test(`doctor --live on the ${set} Docker, with no network`, async (t) => {
    const docker = await startDockerd(t, set);
    await prepareStandIns(docker);
    const proxy = await startProxy(t, { docker: { host: docker.host }, cluster: { rollout: 'off' } });
    const live = async () =>
      Object.fromEntries((await proxy.cliJson('doctor', '--live')).map((check) => [check.name, check]));
    t.match(await live(), { delivery: { status: 'ok' }, clusters: { status: 'fail', fix: /attach/ } });

    const nodes = await Promise.all(
      [
        ['server', 'new'],
        ['agent', 'old'],
      ].map(([role, set]) => startStandIn(docker, { flavour: 'k3d', cluster: 'dev', name: role, role, set })),
    );
    await proxy.cli('attach', 'dev');
    await docker.build('app:dev', 'mine');
    for (const node of nodes) await node.pull('app:dev');
    const everything = async () => [
      (await docker('images', '-aq', '--no-trunc')).split('\n').sort(),
      await docker('ps', '-aq'),
      await proxy.cliJson('images').then((images) => images.map(({ image }) => image)),
      proxy.storedBytes(),
      ...(await Promise.all(nodes.map((node) => node.sh('ctr -n k8s.io images ls -q')))),
    ];
    const before = await everything();

    const passed = await proxy.cli('doctor', '--live');
    t.match(passed, {
      code: 0,
      stdout: /ok +node agent: pulled the right digest in \d.*, then \d.*\nok +node server/,
    });
    t.same(await everything(), before, 'it leaves nothing');
    const pulls = proxy.events('pull').filter(({ image }) => /self-test/.test(image));
    t.equal(
      new Set(pulls.map(({ digest, client }) => digest + client)).size,
      4,
      'two nodes pulled two builds',
    );

    for (const signal of ['SIGINT', 'SIGKILL']) {
      const deliveries = proxy.events('delivery').length;
      const command = start([...CLI, 'doctor', '--live'], { cwd: proxy.home, env: cleanEnv(proxy.home) });
      await waitFor('a delivery', () => proxy.events('delivery').length > deliveries, 60, 5);
      const code = await command.stop(signal);
      if (signal === 'SIGINT')
        t.match([code, command.output], [1, /ok +clean-up.*\nfail +self-test: interrupted/]);
      else await (await proxy.operations()).cancelSelfTest();
      t.same(await everything(), before, `nothing is left after ${signal}`);
    }

    await nodes[1].sh('ip route add unreachable 172.31.0.1');
    t.match(await live(), {
      'node agent': { status: 'fail', detail: /first build: .*no route to host/ },
      'node server': { status: 'ok' },
      'clean-up': { status: 'ok' },
    });

    await proxy.stop();
    t.match(await live(), { port: { status: 'fail', fix: 'autoregistry up' } });
    await docker('rm', '-f', 'server', 'agent');
    await docker('network', 'rm', 'kind');
  });
}
