// The README's first example, and the same edit as teams deploy it: with Compose and Helm, with kustomize, and with Tilt.
import '../../rig/isolate.js';
import '../../rig/needs-kubernetes.js';
import { cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { startDockerd } from '../../rig/dockerd.js';
import { root } from '../../rig/engines.js';
import { startCluster } from '../../rig/kubernetes.js';
import { folder, run, start, waitFor } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';
import { podSpec, workload } from '../../rig/workloads.js';

const docker = await startDockerd(t, 'new');
await docker.build('busybox', 'base', {
  steps: 'RUN ["/bin/busybox", "--install", "-s", "/bin"]',
  args: ['--network', 'host'],
});
const proxy = await startProxy(t, {
  registries: { 'docker.io': { upstream: 'none' } },
  docker: { host: docker.host },
});
const cluster = await startCluster(t, docker);
await proxy.cli('attach', 'dev', '--rollout');

/** A copy of the README's example, with a shell that has the daemon and the cluster. */
function project(files) {
  const cwd = folder(files);
  cpSync(join(root, 'docs/examples/hello'), cwd, { recursive: true });
  const sh = (command) => run(['sh', '-ec', command], { ...docker.cliOptions({ env: cluster.env }), cwd });
  return Object.assign(sh, { cwd });
}

const prints = (workload, message) =>
  waitFor(
    `${workload} to print ${message}`,
    async () => (await cluster.kubectl('logs', workload)) === message,
    120,
    500,
  );
const restartsOf = (name) =>
  proxy.events({ event: 'rollout', workload: `default/deployment/${name}` }).length;
const isCurrent = (name) => proxy.workload(name, { state: 'current', ready: true }, 120);

await t.test(
  'docker compose build, and a chart from helm create with an upgrade between builds',
  async (t) => {
    const sh = project({
      'compose.yaml': 'services:\n  web:\n    image: web:dev\n    build: .\n',
      // The example is no web server, so the chart's probes go.
      'dev.yaml': 'image: { repository: web, tag: dev }\nlivenessProbe: null\nreadinessProbe: null\n',
    });
    await sh('docker compose build && helm create web && helm install web ./web -f dev.yaml');
    await prints('deployment/web', 'v1');
    await sh('echo v2 > message && docker compose build');
    await prints('deployment/web', 'v2');
    await isCurrent('web');

    const uids = async () =>
      (await cluster.get('/api/v1/pods?labelSelector=app.kubernetes.io/name=web')).items.flatMap(
        ({ metadata }) => (metadata.deletionTimestamp ? [] : metadata.uid),
      );
    const before = await uids();
    t.match(await sh('helm upgrade web ./web -f dev.yaml --wait'), /STATUS: deployed\nREVISION: 2/);
    t.same(await uids(), before, 'an upgrade that changes nothing keeps the pod of the new build');
    await sh('helm upgrade web ./web -f dev.yaml --set podLabels.changed=yes1 --wait');
    await isCurrent('web');
    t.notSame(await uids(), before);
    await t.resolves(prints('deployment/web', 'v2'), 'and one that replaces the pod runs that build too');

    await sh('echo v3 > message && docker compose build');
    await prints('deployment/web', 'v3');
    await isCurrent('web');
    t.equal(restartsOf('web'), 2, 'one restart for each new build');
    await sh('helm uninstall web');
  },
);

await t.test('kustomize names the image, and applying again undoes nothing', async (t) => {
  const sh = project({
    'app.json': JSON.stringify(workload('shop', podSpec('placeholder'))),
    'kustomization.yaml':
      'resources: [app.json]\nimages: [{ name: placeholder, newName: shop, newTag: dev }]\n',
  });
  const apply = () => sh('kustomize build . | kubectl apply -f -');
  await sh('docker build -t shop:dev .').then(apply);
  await cluster.runs('shop', 'v1');
  await sh('echo v2 > message && docker build -t shop:dev .');
  await cluster.runs('shop', 'v2');
  t.match(await apply(), /unchanged/);
  await isCurrent('shop');
  t.same([await cluster.marks('shop'), restartsOf('shop')], ['v2', 1]);
  await cluster.kubectl('delete', 'deployment/shop', '--wait=false');
});

await t.test('the Tilt recipe, as docs/set-ups.md has it', async (t) => {
  const [, recipe] = /## Tilt[^]*?```python\n([^]*?)```/.exec(
    readFileSync(join(root, 'docs/set-ups.md'), 'utf8'),
  );
  const sh = project({
    'app.yaml': JSON.stringify(
      workload('myapp', podSpec('myapp'), { annotations: { 'autoregistry/rollout': 'false' } }),
    ),
    Tiltfile: `${recipe}\nk8s_yaml('app.yaml')\n`,
  });
  const { env } = docker.cliOptions({ env: { ...cluster.env, DO_NOT_TRACK: '1' } });
  const tilt = start(['tilt', 'up', '--stream'], { cwd: sh.cwd, env });
  t.teardown(() => tilt.stop('SIGKILL'));
  const runs = (mark) =>
    cluster
      .runs('myapp', mark)
      .catch((error) => Promise.reject(new Error(`${error.message}: ${tilt.output}`)));
  await runs('v1');
  await sh('echo v2 > message');
  await runs('v2');
  const pulled = proxy
    .events({ event: 'pull', source: 'local', image: /\/myapp:tilt-/ })
    .map(({ image }) => image);
  t.equal(new Set(pulled).size, 2, 'the node pulled each of its two tags from the daemon');
  t.equal(restartsOf('myapp'), 0);
});
