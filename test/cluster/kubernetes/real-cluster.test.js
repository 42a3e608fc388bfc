// The README's claims, on a real Kubernetes with real pods.
import '../../rig/isolate.js';
import '../../rig/needs-kubernetes.js';
import t from 'tap';
import { startDockerd } from '../../rig/dockerd.js';
import { DELIVERY, startDaemonFaults } from '../../rig/faults.js';
import { startCluster } from '../../rig/kubernetes.js';
import { sleep, waitFor } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';
import { ALICE, startRegistry } from '../../rig/registry.js';
import { answered, expectWarnings, notice, refreshed } from '../../rig/warnings.js';
import { pod, podSpec, SERVER, workload } from '../../rig/workloads.js';

// The kubelet goes on trying a failed pull after the test that caused it.
expectWarnings(t, answered(502), answered(404), notice('rollouts'), answered(401));

const PRIVATE = 'private.registry.test';
const ANNOTATED = { annotations: { 'autoregistry/rollout': 'true' } };
const docker = await startDockerd(t, 'old');
const api = await startDaemonFaults(t, docker);
const [hub, closed] = [await startRegistry(t, { auth: 'bearer' }), await startRegistry(t, { auth: 'basic' })];
const registries = { 'docker.io': hub.settings, [PRIVATE]: closed.settings };
const proxy = await startProxy(t, { registries, docker: { host: docker.host } }, { ownProcess: true });
const cluster = await startCluster(t, docker);
const build = (name, mark) => docker.build(name, mark, SERVER);
const generationOf = async (name, kind = 'deployment', namespace = 'default') =>
  Number(await cluster.kubectl('get', kind, name, '-n', namespace, '-o', 'jsonpath={.metadata.generation}'));
const clear = () =>
  cluster.kubectl('delete', 'deployments,statefulsets,daemonsets,pods', '--all', '--wait=false');
const restarts = () => proxy.events('rollout').map(({ workload }) => workload);

await t.test('a first build runs, and a rebuild reaches new pods under either policy', async (t) => {
  t.match(await proxy.cli('attach', 'dev'), { code: 0, stdout: /now pulls through http:\/\/172.30.0.1:/ });
  await build('app:dev', 'A');
  await cluster.create(
    workload('lazy', podSpec('app:dev')),
    workload('eager', podSpec('app:dev', {}, 'Always')),
  );
  for (const name of ['lazy', 'eager']) await cluster.runs(name, 'A');
  t.match(
    (await proxy.cliJson('status')).clusters[0].workloads.find(({ name }) => name === 'lazy'),
    { state: 'current', kind: 'Deployment', image: 'docker.io/library/app:dev' },
  );

  const before = Date.now() - 1000;
  await build('app:dev', 'B');
  await proxy.logged(refreshed('app:dev', 'drop'));
  const outdated = await proxy.workload('lazy');
  t.match([outdated.state, Date.parse(outdated.since) > before], ['outdated', true]);
  t.match(
    (await proxy.cli('why', 'app:dev')).stdout,
    /Cluster k3d-dev: k3d-dev-server-0\n.*deployment\/eager +app:dev +outdated since/,
  );
  t.match((await proxy.direct('/api/status')).json.clusters, [
    { name: 'k3d-dev', workloads: [{ state: 'outdated' }] },
  ]);
  t.same(restarts(), [], 'nothing that is not annotated is restarted');
  await cluster.kubectl('rollout', 'restart', 'deployment/lazy', 'deployment/eager');
  for (const name of ['lazy', 'eager']) await cluster.runs(name, 'B');
});

await t.test("rollout restarts on demand, and --wait gives the pod's reason", async (t) => {
  await cluster.kubectl('delete', 'deployment/eager', '--wait=false');
  await build('app:dev', 'C');
  t.match(await proxy.cli('rollout', 'app:dev', '--wait'), {
    code: 0,
    stdout: /deployment\/lazy: restarted\n[^]*lazy: ready\n$/,
  });
  t.equal(await cluster.marks('lazy'), 'C');
  t.match(await proxy.cli('rollout'), { code: 0, stdout: 'nothing needs a restart' });
  await cluster.kubectl('patch', 'deployment/lazy', '-p', '{"spec":{"minReadySeconds":5}}');
  await build('app:dev', 'crash');
  t.match(await proxy.cli('rollout', '--wait'), {
    code: 1,
    stderr: /lazy is not ready: pod lazy-\S+, container main: (CrashLoopBackOff: )?exit code 3/,
  });
  const generation = await generationOf('lazy');
  t.match(await proxy.cli('rollout'), { stdout: 'nothing needs a restart' });
  t.equal(await generationOf('lazy'), generation, 'a build that crashes is rolled out once');
  await clear();
});

await t.test('a build restarts what is annotated, once, and nothing else', async (t) => {
  const id = await build('web:dev', 'A');
  await build('fixed:dev', 'F');
  const digest = (await proxy.manifest('web:dev')).headers['docker-content-digest'];
  const init = { initContainers: [{ name: 'first', image: 'web:dev', command: ['/bin/busybox', 'true'] }] };
  await cluster.create(
    { apiVersion: 'v1', kind: 'Namespace', metadata: { name: 'live', ...ANNOTATED } },
    workload('web', podSpec('web:dev'), ANNOTATED),
    workload('set', podSpec('web:dev'), { ...ANNOTATED, kind: 'StatefulSet', serviceName: 'set' }),
    workload('agent', podSpec('web:dev', {}, 'Always'), { kind: 'DaemonSet', namespace: 'live' }),
    workload('init', podSpec('fixed:dev', init), ANNOTATED),
    workload('paused', podSpec('web:dev'), ANNOTATED),
    workload('pinned', podSpec(`web:dev@${digest}`), ANNOTATED),
    workload('plain', podSpec('web:dev')),
  );
  for (const name of ['web', 'set', 'agent', 'paused', 'pinned', 'plain']) await cluster.runs(name, 'A');
  await cluster.runs('init', 'F');
  await cluster.kubectl('rollout', 'pause', 'deployment/paused');
  const earlier = restarts().length;
  t.not(await build('web:dev', 'B'), id);
  for (const name of ['web', 'set', 'agent']) await cluster.runs(name, 'B');
  await docker('tag', 'web:dev', 'web:dev');
  await proxy.workload('init', { ready: true });
  t.same(restarts().slice(earlier).sort(), [
    'default/deployment/init',
    'default/deployment/web',
    'default/statefulset/set',
    'live/daemonset/agent',
  ]);
  t.same(await Promise.all(['paused', 'pinned', 'plain'].map((name) => cluster.marks(name))), [
    'A',
    'A',
    'A',
  ]);
  await cluster.kubectl(
    'delete',
    'deployment/paused',
    'deployment/pinned',
    'deployment/init',
    'statefulset/set',
    '--wait=false',
  );
  await cluster.kubectl('delete', 'daemonset/agent', '-n', 'live', '--wait=false');
});

await t.test(
  'a burst ends on the last build, and builds made while the proxy was down are caught up',
  async (t) => {
    for (const mark of ['C', 'D', 'E', 'B']) await build('web:dev', mark);
    await proxy.workload('web', { ready: true }, 90);
    await cluster.runs('web', 'B');
    await proxy.stop();
    await build('web:dev', 'G');
    await proxy.start();
    await cluster.runs('web', 'G');
    t.same(restarts(), ['default/deployment/web']);
  },
);

await t.test('--rollout takes every workload, and off takes none', async (t) => {
  await proxy.configure({ cluster: { rollout: 'off' } });
  t.equal((await proxy.cli('attach', 'dev', '--rollout')).code, 0);
  await build('web:dev', 'H');
  await proxy.logged(refreshed('web:dev', 'drop'));
  t.match(
    [await proxy.workload('web'), await proxy.workload('plain')],
    [{ state: 'outdated' }, { state: 'outdated' }],
  );
  t.equal(restarts().length, 1);
  await proxy.configure({ cluster: {} });
  for (const name of ['web', 'plain']) await cluster.runs(name, 'H');
  await cluster.kubectl('delete', 'deployment/plain', '--wait=false');
});

await t.test("a failed delivery restarts nothing, and its cause is in a pod's events", async (t) => {
  await proxy.restart({ docker: { host: api.url } });
  api.on(DELIVERY, (request, response) => response.end('{"error":"no space left"}'));
  const generation = await generationOf('web');
  await build('web:dev', 'I');
  await waitFor(
    'the notice',
    async () =>
      /k3d-dev may go on running old builds: .*web:dev: daemon push failed: no space left/.test(
        await proxy.notices(),
      ),
    60,
    500,
  );
  await cluster.create(pod('victim', podSpec('web:dev', {}, 'Always')));
  await cluster.backsOff('victim');
  t.match(
    await cluster.kubectl('get', 'events', '--field-selector=involvedObject.name=victim'),
    '502 daemon push failed: no space left',
  );
  t.same([await generationOf('web'), await cluster.marks('web')], [generation, 'H']);
  await proxy.restart({ docker: { host: docker.host } });
  await cluster.runs('web', 'I');
  await clear();
});

await t.test('pods that wait for an image say so, and start when it is built', async (t) => {
  await build('late:latest', 'other');
  const names = ['bare', 'bare-always', 'owned', 'owned-always'];
  await cluster.create(
    pod('bare', podSpec('late:dev')),
    pod('bare-always', podSpec('late:dev', {}, 'Always')),
    workload('owned', podSpec('late:dev')),
    workload('owned-always', podSpec('late:dev', {}, 'Always')),
  );
  for (const name of names) await cluster.backsOff(name);
  const hint = 'no late:dev; the daemon has late:latest';
  t.match(await proxy.workload('owned'), { state: 'waiting', detail: hint });
  t.match(
    await cluster.kubectl('get', 'events', '--field-selector=involvedObject.name=bare'),
    hint,
    "it is in the pull's error too",
  );
  const earlier = proxy.events('unstick').length;
  const uids = () => Promise.all(names.map(async (name) => (await cluster.pods(name))[0].metadata.uid));
  const before = await uids();
  // The kubelet's own next try must not come before the proxy's help.
  await cluster.sh('kill -STOP $(pidof kubelet)');
  await build('late:dev', 'L');
  await waitFor('help for each pod', () => proxy.events('unstick').length >= earlier + names.length).finally(
    () => cluster.sh('kill -CONT $(pidof kubelet)'),
  );
  for (const name of names) await cluster.runs(name, 'L');
  t.same(
    proxy
      .events('unstick')
      .slice(earlier)
      .map(({ action, pod }) => `${action} ${pod.replace(/(owned(-always)?)-[\w-]+/, '$1')}`)
      .sort(),
    ['delete owned-always', 'wake bare', 'wake bare-always', 'wake owned'],
  );
  t.same(
    proxy
      .events('unstick')
      .slice(earlier)
      .map(({ msg }) =>
        /(.*): it waits for late:dev/.exec(msg)?.[1].replace(/(owned(-always)?)-[\w-]+/, '$1'),
      )
      .sort(),
    [
      'deleted pod default/owned-always, which its controller replaces',
      'woke pod default/bare',
      'woke pod default/bare-always by writing its image as docker.io/library/late:dev',
      'woke pod default/owned',
    ],
  );
  t.same(
    (await uids()).map((uid, index) => uid === before[index]),
    [true, true, true, false],
  );
  await clear();
});

await t.test('a pull secret works', async (t) => {
  await build('secret:1', 'S');
  const name = `127.0.0.1:${closed.port}/team/secret:1`;
  await docker('tag', 'secret:1', name);
  await docker('login', '-u', ALICE.username, '-p', ALICE.password, `127.0.0.1:${closed.port}`);
  await docker('push', name);
  await cluster.kubectl(
    'create',
    'secret',
    'docker-registry',
    'login',
    `--docker-server=${PRIVATE}`,
    `--docker-username=${ALICE.username}`,
    `--docker-password=${ALICE.password}`,
  );
  await cluster.create(
    pod('with', podSpec(`${PRIVATE}/team/secret:1`, { imagePullSecrets: [{ name: 'login' }] }, 'Always')),
    pod('without', podSpec(`${PRIVATE}/team/secret:1`, {}, 'Always')),
  );
  await cluster.runs('with', 'S');
  await cluster.backsOff('without');
  t.equal(await cluster.marks('without'), '');
  await clear();
});

await t.test('with no builds and nobody looking, the cluster gets no calls', async (t) => {
  await waitFor('the last pods to go', async () => (await cluster.get('/api/v1/pods')).items.length === 0);
  await proxy.restart({ docker: { host: api.url } });
  api.heal();
  await waitFor('its watches', async () => {
    const [watched] = await (await proxy.operations()).clusters();
    return watched && !watched.problem;
  });
  const calls = () => api.requests.filter(({ line }) => line.endsWith('/exec')).length;
  await waitFor('a quiet spell', async () => calls() > 0 && calls() === (await sleep(3000).then(calls)), 60);
  const settled = calls();
  await sleep(12_000);
  t.equal(calls(), settled);
  await proxy.restart({ docker: { host: docker.host } });
});

await t.test('after a restart of the node and of the proxy, a build still deploys', async (t) => {
  await cluster.create(workload('again', podSpec('web:dev')));
  await cluster.runs('again', 'I');
  await proxy.stop();
  await docker('restart', '-t', '0', cluster.node);
  await proxy.start();
  await build('web:dev', 'J');
  await cluster.runs('again', 'J', { seconds: 240 });
  t.match(await proxy.cli('doctor'), { code: 0, stdout: /ok +node k3d-dev-server-0/ });
  t.match(await proxy.cli('down'), { code: 0, stdout: /k3d-dev will stop pulling/ });
});
