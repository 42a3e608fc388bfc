// What rollouts will and won't do, on a real Kubernetes beside Docker 28.
import '../../rig/isolate.js';
import '../../rig/needs-kubernetes.js';
import { createServer } from 'node:net';
import Docker from 'dockerode';
import t from 'tap';
import { connect } from '../../../dist/cluster/kubernetes/connect.js';
import { findNodes } from '../../../dist/cluster/nodes/discovery.js';
import { defaultTimeouts } from '../../../dist/base/timeouts.js';
import { startDockerd } from '../../rig/dockerd.js';
import { engines } from '../../rig/engines.js';
import { cleanEnv } from '../../rig/environment.js';
import { DELIVERY, startDaemonFaults, startFaults } from '../../rig/faults.js';
import { startCluster } from '../../rig/kubernetes.js';
import { file, gate, listen, run, start, waitFor } from '../../rig/processes.js';
import { CLI, startProxy } from '../../rig/proxy.js';
import { startRegistry } from '../../rig/registry.js';
import { prepareStandIns, startStandIn } from '../../rig/stand-ins/node.js';
import { testTimeouts } from '../../rig/timeouts.js';
import { answered, expectWarnings, notice, refreshed } from '../../rig/warnings.js';
import { pod, podSpec, SERVER, workload } from '../../rig/workloads.js';
import { dataIn, randomRun, withData } from './random-run.js';

// The kubelet goes on trying a failed pull after the test that caused it.
expectWarnings(t, answered(502), answered(404), notice('rollouts'), notice('moved'));

const SET = { kind: 'StatefulSet', serviceName: 'set' };
// The daemon pulls from up.registry.test as a user's does from a registry, and a second daemon stands for CI.
await run(['sh', '-c', 'echo 127.0.0.1 up.registry.test >> /etc/hosts']);
const upstream = await startRegistry(t);
await startFaults(t, upstream.url, { port: 80 });
const docker = await startDockerd(t, 'new', { args: ['--insecure-registry=up.registry.test'] });
const elsewhere = await startDockerd(t, 'old');
const api = await startDaemonFaults(t, docker);
const registries = { 'docker.io': upstream.settings, 'up.registry.test': upstream.settings };
const proxy = await startProxy(t, { registries, docker: { host: docker.host } }, { ownProcess: true });
const cluster = await startCluster(t, docker, { options: ['--publish=127.0.0.1:16443:6443'] });
const data = dataIn(cluster);

const build = (name, mark, options = SERVER) => docker.build(name, mark, options);
async function release(name, mark) {
  const there = name.replace('up.registry.test', `127.0.0.1:${upstream.port}`);
  await elsewhere.build(there, mark, SERVER);
  await elsewhere('push', there);
}
const becomes = (name, state, detail = /(?:)/) => proxy.workload(name, { state, detail }, 90);
const restarts = () => proxy.events('rollout').map(({ workload }) => workload.split('/')[2]);
const clear = () =>
  cluster.kubectl('delete', 'deployments,statefulsets,cronjobs,jobs,pods', '--all', '--wait=false');
const test = (name, body) => t.test(name, (t) => body(t).finally(clear));

await test("the README's first example", async (t) => {
  await proxy.cli('attach', 'dev', '--rollout');
  await build('myapp:dev', 'v1');
  await cluster.kubectl('create', 'deployment', 'myapp', '--image', 'myapp:dev');
  const logs = (mark) =>
    waitFor(mark, async () => (await cluster.kubectl('logs', 'deployment/myapp')) === mark, 60, 300);
  await logs('v1');
  const options = { cwd: proxy.home, env: cleanEnv(proxy.home) };
  const [piped, json] = [[], ['--json']].map((more) =>
    start([...CLI, 'status', '--watch', ...more], options),
  );
  const terminal = start(['script', '-qec', `${CLI.join(' ')} status --watch`, '/dev/null'], {
    ...options,
    env: { ...options.env, TERM: 'xterm' },
  });
  for (const watch of [piped, json, terminal])
    await waitFor('the watch', () => watch.stdout.includes('current'));
  await build('myapp:dev', 'v2');
  await logs('v2');
  await waitFor(
    () => piped.output,
    () => /myapp:dev: current\n[^]*myapp:dev: updating: [^]*myapp:dev: current\n$/.test(piped.stdout),
  );
  await Promise.all([piped, json, terminal].map((watch) => watch.stop('SIGINT')));
  t.match(piped.stdout, /^\d\d:\d\d:\d\d k3d-dev default\/deployment\/myapp myapp:dev: current$/m);
  t.match(json.stdout.trim().split('\n').map(JSON.parse).at(-1), {
    running: true,
    clusters: [{ name: 'k3d-dev' }],
  });
  t.ok(terminal.stdout.split('\x1b[H\x1b[JProxy').length > 2, 'a terminal is redrawn');
  t.match((await proxy.direct('/api/status')).json.acts[0], {
    image: 'docker.io/library/myapp:dev',
    id: await docker.id('myapp:dev'),
    text: 'restarted default/deployment/myapp for the new build of myapp:dev',
    undo: 'to go back: autoregistry undo myapp:dev',
  });
  const { metadata } = JSON.parse(
    await cluster.kubectl('get', '--raw', '/apis/apps/v1/namespaces/default/deployments/myapp'),
  );
  t.match(JSON.stringify(metadata.managedFields), /"manager":"flux-client-side-apply".*restartedAt/);
  await build('myapp:dev', 'v2');
  t.same(
    [(await becomes('myapp', 'current')).ready, restarts()],
    [true, ['myapp']],
    'new attestations are no new build',
  );
});

await test('a pull restarts nothing; a tag and a load do; a removed build leaves the node', async (t) => {
  const DB = 'up.registry.test/postgres:16';
  await release(DB, '16.1');
  await cluster.create(workload('db', withData(DB)));
  await cluster.runs('db', '16.1');
  await data.write('db');
  await release(DB, '16.2');
  await docker('pull', DB);
  t.match(await becomes('db', 'outdated'), {
    detail: 'the tag was pulled, not built',
    fix: `autoregistry rollout ${DB}`,
  });
  t.match(
    (await proxy.cli('rollout')).stdout,
    /^k3d-dev default\/deployment\/db: left behind .* run: autoregistry rollout up/,
  );
  t.match(await proxy.cli('rollout', DB, '--dry-run'), {
    code: 0,
    stdout: /would restart default\/deployment\/db for .* as you asked/,
  });
  await proxy.restart();
  await becomes('db', 'outdated', /pulled/);
  t.same([await data.read('db'), restarts()], ['db', []]);
  t.match(await proxy.cli('rollout', DB), { code: 0, stdout: /db: restarted/ });
  await cluster.runs('db', '16.2');

  await build('patched:1', 'tagged');
  await docker('tag', 'patched:1', DB);
  await cluster.runs('db', 'tagged');
  const archive = file('');
  await elsewhere.build(DB, 'loaded', SERVER);
  await elsewhere('save', '-o', archive, DB);
  await docker('load', '-i', archive);
  await cluster.runs('db', 'loaded');

  const dropsBefore = proxy.events(refreshed(DB, 'drop')).length;
  await docker('rmi', DB);
  await becomes('db', 'outdated', /a build that was removed/);
  await waitFor('the drop', () => proxy.events(refreshed(DB, 'drop')).length > dropsBefore);
  t.match(
    proxy.events(refreshed(DB, 'drop')).at(-1).msg,
    /^dropped up.registry.test\/postgres:16 .* was removed/,
  );
  await cluster.create(pod('after', podSpec(DB)));
  await cluster.runs('after', '16.2');
  t.equal(await cluster.marks('db'), 'loaded');
});

await test("when the daemon's events are lost, a build is still caught up, and a pull still is not", async (t) => {
  const PULLED = 'up.registry.test/cache:7';
  await Promise.all([release(PULLED, '7.0'), build('built:dev', 'A')]);
  await cluster.create(workload('built', podSpec('built:dev')), workload('cache', podSpec(PULLED)));
  await Promise.all([cluster.runs('built', 'A'), cluster.runs('cache', '7.0')]);
  await proxy.stop();
  await Promise.all([release(PULLED, '7.1').then(() => docker('pull', PULLED)), build('built:dev', 'B')]);
  const volumes = new Docker({ socketPath: docker.socket });
  for (let count = 0; count < 300; count++) await (await volumes.createVolume({ Name: 'noise' })).remove();
  await proxy.start();
  await cluster.runs('built', 'B');
  await becomes('cache', 'outdated', /built or pulled/);
  t.same(restarts(), ['built']);
});

await test('an imported copy of the build is current, under whichever name the node gives it', async (t) => {
  const imports = { plain: '', named: '--digests --index-name import-2030-01-01' };
  for (const [app, flags] of Object.entries(imports)) {
    await build(`${app}:dev`, app);
    const load = `docker save ${app}:dev | docker exec -i ${cluster.node} ${engines}/new/usr/bin/ctr -n k8s.io images import --local ${flags} -`;
    await run(['sh', '-c', load], docker.cliOptions());
  }
  await cluster.create(
    ...Object.keys(imports).map((app) => workload(app, podSpec(`${app}:dev`, {}, 'Never'))),
  );
  for (const app of Object.keys(imports)) {
    await cluster.runs(app, app);
    t.ok(
      (await becomes(app, 'current')).ready,
      (await cluster.pods(app))[0].status.containerStatuses[0].imageID,
    );
    t.notOk(restarts().includes(app));
  }
});

await test('a crash is shown with its log as text, and an undo stands until the next build', async (t) => {
  const dies = (script) => ({ ...SERVER, files: { serve: `#!/bin/busybox sh\n${script}\n` } });
  const BAD = dies("printf 'starting\\n\\033[2J<b>no such module\\n'; exit 7");
  await build('web:dev', 'good');
  await cluster.create(workload('web', withData('web:dev'), { minReadySeconds: 10 }));
  await cluster.runs('web', 'good');
  await data.write('web');
  await cluster.kubectl('rollout', 'status', 'deployment/web');
  await build('web:dev', 'bad', BAD);
  t.match(await proxy.cli('rollout', '--wait'), {
    code: 1,
    stderr:
      /\n {4}\| starting\n {4}\| {2}\[2J<b>no such module\n.*exit code 7; run: autoregistry undo web:dev$/m,
  });
  const shown = await waitFor('the log', async () =>
    /web:dev +crashing: .*exit code 7; run: autoregistry undo web:dev\n {4}\| starting\n.*\n/.exec(
      (await proxy.cli('status')).stdout,
    ),
  );
  t.notMatch(shown[0], '\x1b');
  t.same(
    proxy.events('crash').map(({ msg }) => msg.replace(/: pod .*;/, ';')),
    ['web:dev crashes in default/deployment/web; to go back: autoregistry undo web:dev'],
  );
  await cluster.kubectl('rollout', 'undo', 'deployment/web');
  await becomes('web', 'outdated', /was undone/);
  await proxy.restart();
  await build('web:dev', 'bad', BAD);
  await becomes('web', 'outdated', /was undone/);
  t.match((await proxy.cli('rollout')).stdout, 'left behind');
  t.same([await data.read('web'), restarts()], ['web', []]);

  await cluster.kubectl('patch', 'deployment/web', '-p', '{"spec":{"minReadySeconds":0}}');
  await build('web:dev', 'late', dies('/bin/busybox sleep 4; echo gone; exit 1'));
  t.match(await proxy.cli('rollout', '--wait'), {
    code: 1,
    stdout: /no probe/,
    stderr: /\| gone\n.*exit code 1; run: autoregistry undo web:dev --to 1$/m,
  });
  t.match(await proxy.cliJson('history', 'web:dev'), [
    { number: 3, outcome: 'crashed', current: true },
    { number: 2, outcome: 'crashed' },
    { number: 1, outcome: 'ran', kept: 'store' },
  ]);
  t.match(await proxy.cliJson('undo', 'web:dev', '--to', '1', '--wait'), {
    to: 1,
    source: 'store',
    workloads: [{ name: 'web', ready: true }],
  });
  t.equal(await cluster.marks('web'), 'good');
});

await test('old builds leave the node, but for those in use, pinned or imported', async (t) => {
  const ctr = (words) => cluster.sh(`ctr -n k8s.io images ${words}`);
  const ids = [];
  const onNode = async () => {
    const names = await ctr('ls -q');
    return ids.flatMap((id, index) => (names.includes(`pile@${id}`) ? index : [])).join();
  };
  let held;
  const holds = (wanted) =>
    waitFor(
      () => `the node to hold ${wanted}, not ${held}`,
      async () => (held = await onNode()) === wanted,
      90,
      500,
    );
  async function deploy() {
    ids.push(await build('pile:dev', `pile${ids.length}`));
    if (ids.length === 1)
      await cluster.create(workload('pile', podSpec('pile:dev')), pod('stays', podSpec('pile:dev')));
    await cluster.runs('pile', `pile${ids.length - 1}`);
  }
  await deploy();
  await cluster.runs('stays', 'pile0');
  await deploy();
  await ctr(`label docker.io/library/pile@${ids[1]} io.cri-containerd.pinned=pinned`);
  for (let count = 0; count < 3; count++) await deploy();
  await holds('0,1,3,4');
  t.match(
    (await proxy.logged({ event: 'remove', digest: ids[2] })).msg,
    /^removed the build .* set cluster.removeOldBuilds/,
  );
  t.equal(await ctr(`ls -q target.digest==${ids[2]}`), '', 'under all its names');
  await ctr(`label --replace-all docker.io/library/pile@${ids[1]} io.cri-containerd.image=managed`);

  await proxy.configure({ cluster: { removeOldBuilds: false } });
  await deploy();
  const lines = (verb) =>
    [1, 3].map((index) => `${verb} the build ${ids[index].slice(7, 19)} of pile:dev from ${cluster.node}.`);
  const pruned = async (...flags) =>
    (await proxy.cli('prune', ...flags)).stdout.split('\n').filter((line) => line.includes('pile'));
  t.same((await pruned('--dry-run')).sort(), lines('Would remove').sort());
  t.equal(await onNode(), '0,1,3,4,5');
  t.same((await pruned()).sort(), lines('Removed').sort());
  t.equal(await onNode(), '0,4,5');
  await proxy.configure({ cluster: {} });

  await proxy.cli('undo', 'pile:dev', '--to', '4');
  await t.resolves(cluster.runs('pile', 'pile3'), 'a removed build comes back');
});

await test('a slow delivery, a stopped node and a refused patch delay nothing else', async (t) => {
  await prepareStandIns(docker);
  const agent = await startStandIn(docker, {
    flavour: 'k3d',
    cluster: 'dev',
    role: 'agent',
    name: 'k3d-dev-agent-0',
    network: 'k3d-dev',
  });
  t.teardown(() => docker('rm', '-f', agent.name));
  await proxy.restart({ docker: { host: api.url } }, { nodeListing: defaultTimeouts.nodeListing });
  const apps = ['slow', 'refused', 'quick'];
  for (const app of apps) await build(`${app}:dev`, 'A');
  await cluster.create(...apps.map((app) => workload(app, podSpec(`${app}:dev`))));
  for (const app of apps) await cluster.runs(app, 'A');
  await waitFor('the agent', () => agent.pull('quick:dev'), 60, 500);

  const port = await listen(
    t,
    createServer((socket) => socket.destroy()),
    0,
    '172.30.0.1',
  );
  await cluster.kubectl('label', 'deployment/refused', 'guarded=yes');
  const rules = [
    { operations: ['UPDATE'], apiGroups: ['apps'], apiVersions: ['v1'], resources: ['deployments'] },
  ];
  const webhook = {
    name: 'guard.rig.test',
    clientConfig: { url: `https://172.30.0.1:${port}` },
    objectSelector: { matchLabels: { guarded: 'yes' } },
  };
  await cluster.create({
    apiVersion: 'admissionregistration.k8s.io/v1',
    kind: 'ValidatingWebhookConfiguration',
    metadata: { name: 'guard' },
    webhooks: [{ ...webhook, rules, sideEffects: 'None', admissionReviewVersions: ['v1'] }],
  });
  await build('refused:dev', 'B');
  await becomes('refused', 'outdated', /guard.rig.test/);

  const [begun, released] = [gate(), gate()];
  api.on(/\/push/, (request, response, pass) => (api.heal(), begun.open(), released.then(() => pass())));
  await build('slow:dev', 'B');
  await begun;
  await agent.sh('kill -STOP $(pidof containerd)');
  await build('quick:dev', 'B');
  await cluster.runs('quick', 'B');
  await becomes('slow', 'updating', /delivering slow:dev/);
  t.match(await proxy.notices(), /default\/deployment\/refused: .*guard.rig.test/);
  t.match(await proxy.cli('rollout', 'refused:dev'), { code: 1, stderr: /guard.rig.test/ });

  await agent.sh('kill -CONT $(pidof containerd)');
  await t.resolves(waitFor("the agent's old copy to go", async () => !(await agent.has('quick:dev'))));
  released.open();
  await cluster.kubectl('delete', 'validatingwebhookconfiguration/guard');
  for (const app of ['slow', 'refused']) await cluster.runs(app, 'B');
  t.same(restarts().sort(), apps.sort());
});

await test("a container that can't get the new build gets the image that it had", async (t) => {
  await build('kept:dev', 'A');
  await cluster.create(
    workload('kept', withData('kept:dev'), { annotations: { 'autoregistry/rollout': 'true' } }),
  );
  await cluster.runs('kept', 'A');
  await data.write('kept');
  api.on(DELIVERY, (request, response) => response.end('{"error":"no space left"}'));
  await build('kept:dev', 'B');
  await becomes('kept', 'outdated', /no space left/);
  await proxy.logged(refreshed('kept:dev', 'drop'));
  const container = async () => (await cluster.pods('kept'))[0].status.containerStatuses[0];
  await cluster.sh(`ctr -n k8s.io tasks kill -s KILL ${(await container()).containerID.replace(/.*\//, '')}`);
  await proxy.logged(refreshed('kept:dev', 'restore'));
  await waitFor('its restart', async () => (await container()).state.running, 90, 300);
  // A container is running a moment before it has printed anything.
  const mark = await waitFor('its first line', () => cluster.marks('kept'));
  t.same([mark, await data.read('kept')], ['A', 'kept']);
  api.heal();
  await proxy.restart({ docker: { host: docker.host } }, testTimeouts);
  await cluster.runs('kept', 'B');
});

await test("the API is reached at its published port, or else through the node's kubectl", async (t) => {
  const [node] = await findNodes({
    docker: new Docker({ socketPath: docker.socket }),
    timeouts: testTimeouts,
  });
  const published = await connect([Object.assign(node, { gateways: [] })]);
  t.match(
    [published.options.address, JSON.parse(await published.get('/api/v1/nodes'))],
    [{ port: 16443 }, { items: [{ metadata: { name: cluster.node } }] }],
  );
  published.close();

  const rule = ['to', '172.30.0.2', 'ipproto', 'tcp', 'dport', '6443', 'prohibit'];
  await run(['ip', 'rule', 'add', ...rule]);
  await proxy.restart();
  await build('far:dev', 'crash');
  await cluster.create(workload('far', podSpec('far:dev'), SET));
  t.same(await waitFor('the log', async () => (await becomes('far', 'crashing', /BackOff/)).log), ['crash']);
  await build('far:dev', 'B');
  await cluster.runs('far', 'B');
  const watches = async () =>
    await cluster.sh("ps ax | grep -c '^.*bin/kubectl.*[w]atch=true\\|[0-9] kubectl.*[w]atch=true' || true");
  t.equal(await watches(), '9');
  await proxy.stop('SIGKILL');
  await t.resolves(waitFor('its watches to end with the proxy', async () => (await watches()) === '0'));
  await run(['ip', 'rule', 'del', ...rule]);
  await proxy.start();
});

await test('a random run costs no data', (t) =>
  randomRun(t, { docker, proxy, cluster, release }, process.env.SEED ?? 1, Number(process.env.STEPS ?? 30)));
