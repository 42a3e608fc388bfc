// Each workload gets the build, or is listed with a cause that is true and a command that works. On a real Kubernetes.
import '../../rig/isolate.js';
import '../../rig/needs-kubernetes.js';
import t from 'tap';
import { waitFor as waitForBuild } from '../../../dist/cli/commands/rollout/wait.js';
import { startDockerd } from '../../rig/dockerd.js';
import { startCluster } from '../../rig/kubernetes.js';
import { folder, run, waitFor } from '../../rig/processes.js';
import { CLI, startProxy } from '../../rig/proxy.js';
import { startArgoRollout, startOperator } from '../../rig/stand-ins/operators.js';
import { testTimeouts } from '../../rig/timeouts.js';
import { answered, expectWarnings, notice } from '../../rig/warnings.js';
import { cronJob, job, pod, podSpec, probed, SERVER, workload } from '../../rig/workloads.js';

// The kubelet goes on trying a failed pull after the test that caused it.
expectWarnings(t, answered(404), notice('unconfigured'));

const [IN, OUT] = ['true', 'false'].map((value) => ({ annotations: { 'autoregistry/rollout': value } }));
const SET = { kind: 'StatefulSet', serviceName: 'set' };
const docker = await startDockerd(t, 'old');
const proxy = await startProxy(t, {
  registries: { 'docker.io': { upstream: 'none' } },
  docker: { host: docker.host },
});
const cluster = await startCluster(t, docker);
await proxy.cli('attach', 'dev');

const bin = folder({ autoregistry: `#!/bin/sh\ncd ${proxy.home} && exec ${CLI.join(' ')} "$@"\n` });
const paste = (command) =>
  run(
    ['sh', '-ec', command],
    docker.cliOptions({ env: { ...cluster.env, PATH: `${bin}:${cluster.env.PATH}` } }),
  );
const build = (name, mark) => docker.build(name, mark, SERVER);
const becomes = (name, state, detail = /(?:)/) => proxy.workload(name, { state, detail }, 120);
const uidOf = async (app) => (await cluster.pods(app)).map(({ metadata }) => metadata.uid).join();
const clear = () =>
  cluster.kubectl(
    'delete',
    'deployments,statefulsets,daemonsets,replicasets,cronjobs,jobs,pods,quota',
    '--all',
    '--wait=false',
  );
const test = (name, body) => t.test(name, (t) => body(t).finally(clear));
/** Its new pod is not ready before an operator has had time to take the restart back. */
const slow = (image) => probed(podSpec(image), { initialDelaySeconds: 5, periodSeconds: 2 });

await test('what a build leaves behind gets it from the command that is printed', async (t) => {
  await Promise.all([build('all:dev', 'A'), build('stuck:dev', 'crash')]);
  const spec = podSpec('all:dev');
  await cluster.sh(`echo '${JSON.stringify(pod('static', spec))}' > /etc/kubernetes/manifests/static.json`);
  await startOperator(t, cluster, workload('operated', spec, OUT));
  await cluster.create(
    pod('bare', spec),
    job('job', spec),
    job('last-try', spec, { backoffLimit: 0 }),
    cronJob('cron', spec),
    workload('set', spec, { kind: 'ReplicaSet', ...IN }),
    workload('manual', spec, { ...SET, ...IN, updateStrategy: { type: 'OnDelete' } }),
    workload('part', spec, {
      ...SET,
      ...IN,
      replicas: 2,
      updateStrategy: { rollingUpdate: { partition: 1 } },
    }),
    workload('out', spec, OUT),
    workload('plain', spec),
    workload('paused', spec, IN),
    workload('paused-plain', spec),
    workload('never', podSpec('all:dev', {}, 'Never'), IN),
    workload('stuck', podSpec('stuck:dev'), { ...SET, ...IN }),
    workload('stuck-plain', podSpec('stuck:dev'), SET),
    workload('waits-out', podSpec('later:dev', {}, 'Always'), OUT),
  );
  const left = [
    'bare',
    'job',
    'manual',
    'operated',
    'out',
    'paused',
    'paused-plain',
    'set',
    'static',
    'plain',
  ];
  for (const app of [...left, 'last-try', 'never']) await cluster.runs(app, 'A');
  await cluster.runs('part', 'A,A');
  await cluster.kubectl('rollout', 'pause', 'deployment/paused', 'deployment/paused-plain');
  for (const name of ['stuck', 'stuck-plain']) await becomes(name, 'crashing', /CrashLoopBackOff/);
  await cluster.backsOff('waits-out');
  const untouched = () => Promise.all([...left, 'last-try', 'waits-out'].map(uidOf));
  const before = await untouched();

  for (const name of ['all:dev', 'later:dev', 'stuck:dev']) await build(name, 'B');
  for (const [app, mark] of Object.entries({ stuck: 'B', never: 'B', part: 'A,B' }))
    await cluster.runs(app, mark);
  await becomes('part', 'outdated', /partition/);
  t.equal((await becomes('cron', 'current')).kind, 'CronJob');
  t.same(await untouched(), before);
  t.equal((await becomes('last-try', 'outdated')).fix, undefined, 'a Job with no retry left would fail');

  const { stdout } = await proxy.cli('status');
  const advice = [...stdout.matchAll(/default\/\w+\/([\w-]+) .* outdated .*; run: (.*)/g)];
  const names = advice.map(([, name]) => name.replace(/-k3d.*/, ''));
  t.same(names.filter((name) => name !== 'stuck-plain').sort(), [...left, 'part'].sort());
  // The last of them is for the whole tag, and must not do the others' work.
  const isLast = ([, , command]) => Number(command.startsWith('autoregistry'));
  for (const [, , command] of advice.sort((a, b) => isLast(a) - isLast(b))) {
    if (command.startsWith('autoregistry')) for (const app of left.slice(0, -1)) await cluster.runs(app, 'B');
    await paste(command);
  }
  for (const app of ['plain', 'stuck-plain']) await cluster.runs(app, 'B');
  await t.resolves(cluster.runs('part', 'B,B'));
  await cluster.sh('rm /etc/kubernetes/manifests/static.json');
});

await test("an operator's Deployment and an Argo Rollout get the build", async (t) => {
  await Promise.all([build('owned:dev', 'A'), build('asked:dev', 'A')]);
  await startOperator(
    t,
    cluster,
    workload('owned', slow('owned:dev'), { ...IN, replicas: 2 }),
    workload('asked', slow('asked:dev')),
  );
  const rollout = await startArgoRollout(t, cluster, workload('argo', podSpec('owned:dev'), IN));
  const { spec: before } = await rollout();
  for (const name of ['owned', 'asked']) await proxy.workload(name, { ready: true }, 120);
  await cluster.runs('argo', 'A');

  await Promise.all([build('owned:dev', 'B'), build('asked:dev', 'B')]);
  await paste((await becomes('asked', 'outdated', /not opted in/)).fix);
  for (const [app, mark] of Object.entries({ owned: 'B,B', asked: 'B', argo: 'B' }))
    await cluster.runs(app, mark);
  t.equal((await becomes('argo', 'current')).kind, 'Rollout');
  const { restartAt, ...rest } = (await rollout()).spec;
  t.same([typeof restartAt, rest], ['string', before], 'its template is as it was');
  t.equal(
    proxy.events({ event: 'rollout', workload: /\/(owned|argo)$/ }).length,
    2,
    'each is restarted once',
  );
  await cluster.kubectl('delete', 'crd/rollouts.argoproj.io');
});

await test("a pod that is refused is shown with Kubernetes' reason", async (t) => {
  await build('refused:dev', 'A');
  await cluster.create(
    ...Object.entries({ full: {}, strict: { 'pod-security.kubernetes.io/enforce': 'restricted' } }).map(
      ([name, labels]) => ({
        apiVersion: 'v1',
        kind: 'Namespace',
        metadata: { name, labels },
      }),
    ),
    workload('surge', probed(podSpec('refused:dev')), { namespace: 'full', ...IN }),
  );
  await proxy.workload('surge', { ready: true }, 120);
  await cluster.kubectl('create', 'quota', 'one', '--hard=pods=1', '-n', 'full');
  await waitFor(
    'the quota',
    async () => (await cluster.get('/api/v1/namespaces/full/resourcequotas/one')).status.used.pods,
  );
  await build('refused:dev', 'B');
  t.match(await becomes('surge', 'waiting', /exceeded quota: one/), { blocked: true, failed: false });
  // With --timeout, the time could be up before the proxy has answered at all.
  const { glance } = await proxy.operations();
  const late = { glance, image: 'docker.io/library/refused:dev', deadline: 0, seconds: 2, show: () => {} };
  t.match((await waitForBuild([], late, testTimeouts)).problems, [
    /surge is not ready after 2 s: its pod is refused: exceeded quota/,
  ]);
  t.match(await proxy.cli('rollout', 'refused:dev', '--wait', '--timeout=2'), {
    code: 1,
    stderr: /after 2 s/,
  });

  await build('strict:dev', 'A');
  const [spec, namespace] = [podSpec('strict:dev'), 'strict'];
  const kinds = ['Deployment', 'StatefulSet', 'DaemonSet'];
  await cluster.create(
    ...kinds.map((kind) => workload(kind.toLowerCase(), spec, { kind, namespace })),
    job('job', spec, { namespace }),
  );
  for (const name of [...kinds, 'job'])
    await t.resolves(becomes(name.toLowerCase(), 'waiting', /violates PodSecurity/), name);
  t.match(await proxy.cli('rollout', 'strict:dev', '--wait'), {
    code: 1,
    stderr: /is not ready: its pod is refused: violates/,
  });
  await cluster.kubectl('delete', 'deployments,statefulsets,daemonsets,jobs', '--all', '-A', '--wait=false');
});

await test('the wait passes only when every workload runs the build', async (t) => {
  await waitFor(
    'an empty cluster',
    async () => (await (await proxy.operations()).clusters())[0].workloads.length === 0,
    120,
  );
  t.match(await proxy.cli('rollout', '--wait'), { code: 0, stdout: 'nothing needs a restart' });
  await Promise.all([build('gate:dev', 'A'), build('task:dev', 'A'), build('corp.test/pay:dev', 'A')]);
  for (const name of ['gaet:dev', 'gate:dev'])
    t.match(await proxy.cli('rollout', name, '--wait'), {
      code: 1,
      stderr: `no workload uses a build of ${name}`,
    });

  const task = podSpec('task:dev');
  task.containers[0].command = ['/bin/busybox', 'true'];
  await cluster.create(workload('gate', slow('gate:dev'), IN), job('task', task));
  for (const name of ['task:dev', 'task:dev', 'gate:dev'])
    t.equal((await proxy.cli('rollout', name, '--wait')).code, 0, name);

  // No new pod is made, so the restart is still under way when the commands come.
  await cluster.sh('kill -STOP $(pidof kube-controller-manager)');
  await build('gate:dev', 'B');
  await proxy.logged({ event: 'rollout', workload: 'default/deployment/gate' });
  t.match(await proxy.cli('rollout'), { stdout: /^k3d-dev default\/deployment\/gate: restarted\n$/ });
  t.match(await proxy.cliJson('rollout'), [{ name: 'gate', restarted: true, ready: false }]);
  await cluster.sh('kill -CONT $(pidof kube-controller-manager)');
  t.equal((await proxy.cli('rollout', 'gate:dev', '--wait')).code, 0);
  t.equal(await cluster.kubectl('logs', 'deployment/gate'), 'B');

  await cluster.create(
    workload('kept', podSpec('gate:dev'), OUT),
    workload('pay', podSpec('corp.test/pay:dev')),
  );
  await cluster.runs('kept', 'B');
  await cluster.backsOff('pay');
  await build('gate:dev', 'C');
  const [named, all, doctor] = await Promise.all([
    proxy.cli('rollout', 'gate:dev', '--wait'),
    proxy.cli('rollout', '--wait'),
    proxy.cli('doctor'),
  ]);
  t.match(named, { code: 1, stderr: /kept is not ready: it is opted out.*; run: kubectl/ });
  t.match(all, {
    code: 1,
    stderr: /pay is not ready: corp.test is not intercepted.*; run: autoregistry add corp.test/,
  });
  t.match(doctor, {
    code: 1,
    stdout: /fail +k3d-dev default\/deployment\/pay: .*not intercepted.*\n +fix: autoregistry add corp.test/,
  });
  await paste((await becomes('pay', 'waiting')).fix);
  await t.resolves(cluster.runs('pay', 'A'));
});
