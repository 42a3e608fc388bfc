// The recipes of docs/recipes.md as they are written there, a chart from helm create, and Tilt.
import '../../rig/isolate.js';
import '../../rig/needs-kubernetes.js';
import { chmodSync, cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { startDockerd } from '../../rig/dockerd.js';
import { root } from '../../rig/engines.js';
import { startCluster } from '../../rig/kubernetes.js';
import { attempt, folder, run, start, waitFor } from '../../rig/processes.js';
import { CLI, startProxy } from '../../rig/proxy.js';
import { podSpec, probed, workload } from '../../rig/workloads.js';

const docker = await startDockerd(t, 'new');
await docker.build('busybox', 'base', {
  steps: 'RUN ["/bin/busybox", "--install", "-s", "/bin"]',
  args: ['--network', 'host'],
});
const proxy = await startProxy(t, {
  registries: { 'docker.io': { upstream: 'none' } },
  docker: { host: docker.host },
});
const asKind = ['k3d.cluster=', 'io.x-k8s.kind.cluster=ci', 'io.x-k8s.kind.role=control-plane'];
const cluster = await startCluster(t, docker, { options: asKind.map((label) => `--label=${label}`) });
// kind's own node image can't be had here, so the cluster is there already. wiring/kind.test.js runs the real command.
const bin = folder({
  kind: '#!/bin/sh\n',
  autoregistry: `#!/bin/sh\ncd ${proxy.home} && exec ${CLI.join(' ')} "$@"\n`,
});
const env = { ...cluster.env, PATH: `${bin}:${cluster.env.PATH}` };

/** A copy of the README's example, with a shell that has the daemon and the cluster. */
function project(files, more) {
  const cwd = folder();
  for (const source of [join(root, 'docs/examples/hello'), folder(files)])
    cpSync(source, cwd, { recursive: true });
  const options = { ...docker.cliOptions({ env: { ...env, ...more } }), cwd };
  const sh = (command) => run(['sh', '-ec', command], options);
  return Object.assign(sh, { cwd, attempt: (command) => attempt(['sh', '-ec', command], options) });
}

/** The files and the script under a heading. A file's first line has its name. */
function recipe(heading) {
  const text = readFileSync(join(root, 'docs/recipes.md'), 'utf8')
    .split(`\n## ${heading}\n`)[1]
    .split('\n## ')[0];
  const files = [...text.matchAll(/```yaml\n# (.*)\n([^]*?)```/g)].map(([, name, content]) => [
    name,
    content,
  ]);
  return { files: Object.fromEntries(files), script: /```sh\n([^]*?)```/.exec(text)[1] };
}

const manifest = (name, image) => JSON.stringify(workload(name, probed(podSpec(image))));
const logOf = (name) => cluster.kubectl('logs', name);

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

await t.test('a CI job with kind tests the build that it has made', async (t) => {
  const { script } = recipe('A CI job with kind');
  const sh = project({
    'app.yaml': manifest('job', 'myapp:ci'),
    'run-tests.sh': '#!/bin/sh\necho tested $(kubectl logs deployment/job)\n',
  });
  chmodSync(join(sh.cwd, 'run-tests.sh'), 0o755);
  t.match(await sh(script), /job: ready\ntested v1$/);
  t.match(await sh(`echo v2 > message\n${script}`), /job: ready\ntested v2$/);
  const failed = await sh.attempt(`echo 'echo broken; exit 3' > app.sh\n${script}`);
  t.match(failed, { code: 1, stderr: /\| broken\n.*exit code 3/ });
  t.notMatch(failed.stdout, 'tested');
  await cluster.kubectl('delete', 'deployment/job', '--wait=false');
});

await t.test('Helm runs the migration of a build before its code', async (t) => {
  const { files, script } = recipe('Helm, with a migration');
  const sh = project({
    ...files,
    'chart/Chart.yaml': 'apiVersion: v2\nname: store\nversion: 1.0.0\n',
    'migrate.sh': 'cat /message; ! grep -q bad /message\n',
  });
  await sh(`echo 'COPY migrate.sh /' >> Dockerfile\n${script}`);
  await sh(`echo v2 > message\n${script}`);
  t.same([await logOf('job/store-migrate'), await logOf('deployment/store')], ['v2', 'v2']);
  const [[{ metadata }], { status }] = [
    await cluster.pods('store'),
    await cluster.get('/apis/batch/v1/namespaces/default/jobs/store-migrate'),
  ];
  t.ok(status.completionTime <= metadata.creationTimestamp, 'in that order');
  t.equal((await sh.attempt(`echo bad > message\n${script}`)).code, 1);
  t.same(
    [await logOf('deployment/store'), restartsOf('store')],
    ['v2', 0],
    'a failed migration deploys nothing',
  );
  await sh('helm uninstall store && kubectl delete job/store-migrate --wait=false');
});

await t.test('Compose builds, kustomize names the image, and applying again undoes nothing', async (t) => {
  const { files, script } = recipe('Compose with kustomize');
  const sh = project({
    ...files,
    'base/app.json': manifest('shop', 'registry.example.com/shop:1'),
    'base/kustomization.yaml': 'resources: [app.json]\n',
  });
  await sh(script);
  t.equal(await logOf('deployment/shop'), 'v1');
  t.match(await sh(`echo v2 > message\n${script}`), /unchanged/);
  t.same([await logOf('deployment/shop'), restartsOf('shop')], ['v2', 1]);
  await cluster.kubectl('delete', 'deployment/shop', '--wait=false');
});

await t.test('what ko loads is deployed', async (t) => {
  const { script } = recipe('ko, or any builder that loads');
  await docker('tag', 'busybox', 'ko.local/base');
  const sh = project(
    {
      'app.yaml': manifest('hello', 'hello:dev'),
      'go.mod': 'module example.test/hello\n\ngo 1.21\n',
      // With so few imports, Go compiles little but its runtime.
      'main.go':
        'package main\n\nimport "syscall"\n\nfunc main() { println("v1"); for { syscall.Pause() } }\n',
    },
    {
      KO_DEFAULTBASEIMAGE: 'ko.local/base',
      GOCACHE: folder(),
      GOTOOLCHAIN: 'local',
      GOPROXY: 'off',
      GOFLAGS: '-buildvcs=false',
    },
  );
  await sh(script);
  t.equal(await logOf('deployment/hello'), 'v1');
  await sh(`sed -i s/v1/v2/ main.go\n${script}`);
  t.same([await logOf('deployment/hello'), restartsOf('hello')], ['v2', 1]);
  await cluster.kubectl('delete', 'deployment/hello', '--wait=false');
});

await t.test('a chart from helm create, with an upgrade between builds', async (t) => {
  const sh = project({
    // The example is no web server, so the chart's probes go.
    'dev.yaml': 'image: { repository: web, tag: dev }\nlivenessProbe: null\nreadinessProbe: null\n',
  });
  await sh('docker build -t web:dev . && helm create web && helm install web ./web -f dev.yaml');
  await prints('deployment/web', 'v1');
  await sh('echo v2 > message && docker build -t web:dev .');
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

  await sh('echo v3 > message && docker build -t web:dev .');
  await prints('deployment/web', 'v3');
  await isCurrent('web');
  t.equal(restartsOf('web'), 2, 'one restart for each new build');
  await sh('helm uninstall web');
});

await t.test('the Tilt recipe, as docs/set-ups.md has it', async (t) => {
  const [, tiltfile] = /## Tilt[^]*?```python\n([^]*?)```/.exec(
    readFileSync(join(root, 'docs/set-ups.md'), 'utf8'),
  );
  const sh = project({
    'app.yaml': JSON.stringify(
      workload('myapp', podSpec('myapp'), { annotations: { 'autoregistry/rollout': 'false' } }),
    ),
    Tiltfile: `${tiltfile}\nk8s_yaml('app.yaml')\n`,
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
