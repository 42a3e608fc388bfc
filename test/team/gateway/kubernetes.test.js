// Rollouts on a real Kubernetes that pulls through a gateway. The laptop has an account for one namespace.
import '../../rig/isolate.js';
import '../../rig/needs-kubernetes.js';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { connect } from 'node:net';
import { join } from 'node:path';
import t from 'tap';
import { ownerOf } from '../../../dist/app/control/description.js';
import { startDockerd } from '../../rig/dockerd.js';
import { CLUSTER, DEV, startGateway, startLaptop } from '../../rig/gateway.js';
import { startCluster } from '../../rig/kubernetes.js';
import { addNames, otherHost } from '../../rig/network.js';
import { file, folder, listen, run, waitFor } from '../../rig/processes.js';
import { ALICE } from '../../rig/registry.js';
import { answered, expectWarnings, fallback, notice } from '../../rig/warnings.js';
import { cronJob, job, podSpec, SERVER, workload } from '../../rig/workloads.js';

const home = await otherHost();
addNames(home.gateway, 'gw.corp.test');
const gateway = await startGateway(t, {
  tls: true,
  access: { clients: ['10.99.0.0/16', '172.30.0.0/24'], hostnames: ['gw.corp.test'] },
});
const cluster = await startCluster(t, await startDockerd(t, 'new'), {
  options: [
    '--add-host=gw.corp.test:172.30.0.1',
    `--env=CONTAINERD_HTTPS_PROXY=https://${CLUSTER.username}:${CLUSTER.password}@gw.corp.test:${gateway.port}`,
    `--volume=${gateway.caFile}:/etc/ssl/certs/ca-certificates.crt:ro`,
  ],
});
const agent = await cluster.addAgent();

for (const namespace of ['alice', 'other']) await cluster.kubectl('create', 'namespace', namespace);
const inAlice = (...words) => cluster.kubectl('-n', 'alice', ...words);
// Earlier releases asked for no more than this. It does not let her create pods.
await inAlice(
  'create',
  'role',
  'dev',
  '--verb=get,list,watch,patch,delete',
  '--resource=pods,pods/log,events,namespaces,deployments.apps',
);
await inAlice('create', 'rolebinding', 'dev', '--role=dev', '--user=alice');

// The laptop reaches the API through a proxy-url, and gets its certificate from a plug-in while `session` exists.
const tunnels = [];
const corporate = createServer().on('connect', ({ url }, socket) => {
  const [host, port] = url.split(':');
  const api = connect(port, host).on('error', () => {});
  tunnels.push(socket);
  socket.write('HTTP/1.1 200 OK\r\n\r\n');
  socket
    .on('close', () => api.destroy())
    .pipe(api)
    .pipe(socket);
});
const proxyUrl = `http://${home.gateway}:${await listen(t, corporate, 0, home.gateway)}`;
const { clusters, users } = await cluster.kubeconfig('alice');
const [clientCertificateData, clientKeyData] = Object.values(users[0].user).map((path) =>
  readFileSync(path, 'utf8'),
);
const login = folder({
  tabs: '',
  plugin: '#!/bin/sh\ncd "${0%/*}"; cat session || { echo tab >> tabs; exit 1; }\n',
});
const logIn = () =>
  writeFileSync(
    join(login, 'session'),
    JSON.stringify({
      apiVersion: 'client.authentication.k8s.io/v1beta1',
      kind: 'ExecCredential',
      // It is asked again for each request.
      status: { clientCertificateData, clientKeyData, expirationTimestamp: '2020-01-01T00:00:00Z' },
    }),
  );
logIn();
const kubeconfig = file(
  JSON.stringify({
    'current-context': 'production',
    contexts: ['team', 'production'].map((name) => ({ name, context: { cluster: name, user: 'alice' } })),
    clusters: [
      { name: 'team', cluster: { ...clusters[0].cluster, 'proxy-url': proxyUrl } },
      { name: 'production', cluster: { server: 'https://127.0.0.1:1' } },
    ],
    users: [
      {
        name: 'alice',
        user: {
          exec: { apiVersion: 'client.authentication.k8s.io/v1beta1', command: join(login, 'plugin') },
        },
      },
    ],
  }),
);

const docker = await startDockerd(t, 'old', { netns: home.netns });
const laptop = await startLaptop(t, docker, {
  netns: home.netns,
  // kubectl is not on its PATH.
  env: { KUBECONFIG: kubeconfig },
});
const connectTo = (namespace) => [
  `https://gw.corp.test:${gateway.port}`,
  ALICE,
  '--ca-file',
  gateway.caFile,
  '--context',
  'team',
  '--namespace',
  namespace,
];
const NAME = `${DEV}/alice/app:dev`;
const IN = { annotations: { 'autoregistry/rollout': 'true' } };
const becomes = (name, state, detail = /(?:)/) => laptop.workload(name, { state, detail }, 90);
const policyOf = (name) => inAlice('get', `deployment/${name}`, '-o=jsonpath={..imagePullPolicy}');
const pullPods = async () => (await cluster.get('/api/v1/pods?labelSelector=autoregistry/pull')).items;
/** The Deployment as a chart has it. Without `policy`, it declares none. */
function chart(name, policy, nodeName = cluster.node) {
  const spec = podSpec(NAME, { nodeName });
  spec.containers[0].imagePullPolicy = policy;
  const deployment = workload(name, spec, { namespace: 'alice', ...IN });
  deployment.spec.template.metadata.annotations = { edit: '{{ .Values.edit }}' };
  const path = folder({
    'Chart.yaml': `{apiVersion: v2, name: ${name}, version: 1.0.0}`,
    'templates/app.yaml': JSON.stringify(deployment),
  });
  return (edit) =>
    run(['helm', 'upgrade', '--install', '-n', 'alice', name, path, '--set', `edit=${edit}`], {
      env: cluster.env,
    });
}
const upgradeApi = chart('api', 'IfNotPresent');

await t.test('connect checks the account', async (t) => {
  t.match(await laptop.tryConnect(...connectTo('other')), {
    code: 1,
    stderr: /cannot list the pods of other .*forbidden/,
  });
  t.match(await laptop.connect(...connectTo('alice')), /Workloads in alice \(team\)/);
});

await t.test('a pod that waits for its image starts once that is built', async (t) => {
  expectWarnings(t, answered(404));
  await upgradeApi('first');
  await becomes('api', 'waiting', /one of your names, and is not built/);
  await docker.build(NAME, 'v1', SERVER);
  await cluster.runs('api', 'v1');
  t.pass();
});

await t.test('where no pod may pull, only a policy that no manifest declares is changed', async (t) => {
  expectWarnings(t, notice('rollouts'));
  const upgradeBare = chart('bare', undefined);
  await upgradeBare('first');
  await cluster.runs('bare', 'v1');
  // With Always, the pods of `bare` would move the tag for `api` too.
  await cluster.sh('kill -STOP $(pidof kube-controller-manager)');
  await docker.build(NAME, 'v2', SERVER);
  const { fix } = await becomes(
    'api',
    'outdated',
    /is refused .*cannot create.*set imagePullPolicy: Always on container main$/,
  );
  await laptop.logged({ event: 'release', workload: 'alice/deployment/bare' });
  t.same([fix, await policyOf('api'), await policyOf('bare')], [undefined, 'IfNotPresent', 'Always']);
  await cluster.sh('kill -CONT $(pidof kube-controller-manager)');
  await cluster.runs('bare', 'v2');
  await t.resolves(cluster.runs('api', 'v2'), 'once the node has the build, the other follows');
  await inAlice('delete', 'deployment/bare');
  await inAlice('create', 'rolebinding', 'edit', '--clusterrole=edit', '--user=alice');
});

await t.test('a workload that an earlier release has patched is freed for Helm', async (t) => {
  expectWarnings(t, fallback('local'));
  const patch = {
    metadata: { labels: { 'autoregistry/build-0123456789ab': 'earlier.1' } },
    spec: { template: { spec: { containers: [{ name: 'main', imagePullPolicy: 'Always' }] } } },
  };
  await laptop.stop();
  await inAlice(
    'patch',
    'deployment/api',
    '--field-manager=flux-client-side-apply',
    '-p',
    JSON.stringify(patch),
  );
  await t.rejects(upgradeApi('second'), /conflict/);
  await laptop.start();
  await laptop.logged({ event: 'release', workload: 'alice/deployment/api' });
  await upgradeApi('third');
  t.equal(await policyOf('api'), 'IfNotPresent');
  await laptop.workload('api', { ready: true }, 90);
});

await t.test(
  'a build restarts what is opted in, in that namespace only, and changes no policy',
  async (t) => {
    await cluster.create(
      workload('plain', podSpec(NAME, { nodeName: cluster.node }), { namespace: 'alice' }),
      workload('theirs', podSpec(NAME, { nodeName: cluster.node }), { namespace: 'other', ...IN }),
    );
    for (const app of ['plain', 'theirs']) await cluster.runs(app, 'v2');
    await docker.build(NAME, 'v3', SERVER);
    await cluster.runs('api', 'v3');
    await becomes('api', 'current');
    await becomes('plain', 'outdated', /not opted in/);
    t.same(
      [await policyOf('api'), await cluster.marks('theirs'), await pullPods()],
      ['IfNotPresent', 'v2', []],
    );
    t.match(
      (await laptop.cli('status')).stdout,
      /Cluster team: namespace alice, through the gateway\n[^]*alice.deployment.api .* current/,
    );
    t.match((await laptop.cli('rollout', '--dry-run')).stdout, /restart alice.deployment.plain/);

    await inAlice('annotate', 'namespace/alice', 'autoregistry/rollout=true');
    await cluster.runs('plain', 'v3');
    t.same(
      laptop.events('rollout').map(({ workload }) => workload),
      ['alice/deployment/api', 'alice/deployment/plain'],
    );
    await cluster.kubectl(
      'delete',
      'deployments',
      '-A',
      '--field-selector=metadata.name!=api',
      '--wait=false',
    );
  },
);

await t.test("a CronJob's next Job gets the build, long after its last pod has gone", async (t) => {
  const REPORT = `${DEV}/alice/report:dev`;
  const spec = podSpec(REPORT, { nodeName: agent, securityContext: { runAsUser: 1000 } });
  await docker.build(REPORT, 'r1');
  await cluster.create(cronJob('report', spec, { namespace: 'alice' }));
  async function runJob(mark) {
    await inAlice('create', 'job', mark, '--from=cronjob/report');
    await cluster.runs('report', mark);
    await waitFor('its end', async () => (await cluster.pods('report'))[0].status.phase === 'Succeeded');
    await inAlice('delete', `job/${mark}`, '--cascade=foreground');
  }
  await runJob('r1');
  await laptop.stop();
  await docker.build(REPORT, 'r2');
  await inAlice(
    'run',
    'left',
    '--image=none',
    `--labels=autoregistry/pull=${ownerOf(laptop)}`,
    '--overrides={"spec":{"nodeSelector":{"no":"node"}}}',
  );
  await inAlice('label', 'namespace/alice', 'pod-security.kubernetes.io/enforce=restricted');
  await inAlice('create', 'quota', 'sized', '--hard=requests.cpu=1,limits.memory=1Gi');
  await laptop.start();
  t.match(await laptop.cli('rollout', REPORT, '--wait'), { code: 0, stdout: /cronjob\/report: ready/ });
  t.same(
    laptop.events('refresh').map(({ node }) => node),
    [agent],
    'only the node that ran it pulls',
  );
  t.same(await pullPods(), [], 'no pod is left, not even by an earlier run');

  t.match(await laptop.cli('doctor', '--live'), {
    code: 0,
    stdout: /ok +cluster team: a pod pulled the right digest in .*, then /,
  });
  t.same([await pullPods(), (await docker('images')).includes('self-test')], [[], false]);
  await inAlice('label', 'namespace/alice', 'pod-security.kubernetes.io/enforce-');
  await inAlice('delete', 'quota/sized');
  await t.resolves(runJob('r2'));
});

await t.test('a pod that meets an old copy on a node that was not known is replaced', async (t) => {
  await cluster.create(job('unseen', podSpec(NAME, { nodeName: agent }), { namespace: 'other' }));
  await cluster.runs('unseen', 'v3');
  await docker.build(NAME, 'v4', SERVER);
  await cluster.runs('api', 'v4');
  await inAlice(
    'patch',
    'deployment/api',
    '-p',
    JSON.stringify({ spec: { template: { spec: { nodeName: agent } } } }),
  );
  t.match(
    (await laptop.logged({ event: 'unstick', action: 'delete', pod: /^api-/ })).msg,
    'its node had an older',
  );
  await cluster.runs('api', 'v4');
  await laptop.workload('api', { ready: true }, 90);
});

await t.test('an expired login is asked for once, and is one line that says what to type', async (t) => {
  const tabs = () => readFileSync(join(login, 'tabs'), 'utf8').split('\n').length - 1;
  rmSync(join(login, 'session'));
  for (const socket of tunnels) socket.destroy();
  await laptop.logged('cluster-login');
  await (await laptop.operations()).glance();
  t.equal(tabs(), 1);
  const lines = (await laptop.cli('status')).stdout.split('\n').filter((line) => line.includes('login'));
  t.match([lines.length, tabs()], [1, 2]);
  logIn();
  const env = { ...cluster.env, KUBECONFIG: kubeconfig };
  t.match(await run(['sh', '-c', /run: (.*)/.exec(lines[0])[1]], { env }), /^NAME[^]*api-/);
  await docker.build(NAME, 'v5', SERVER);
  await t.resolves(cluster.runs('api', 'v5'), 'a build tries it again');
});

await t.test('nothing is restarted for a build that the gateway lacks', async (t) => {
  expectWarnings(t, { event: 'build', result: 'refused' }, notice('send'), answered(502), notice('rollouts'));
  await gateway.setAccess({ buildQuota: '1kB' });
  await docker.build(NAME, 'crash', SERVER);
  await becomes('api', 'outdated', /the gateway lacks it: .*over the quota/);
  t.equal(await cluster.marks('api'), 'v5');

  await gateway.setAccess({});
  await laptop.restart();
  t.match(await becomes('api', 'crashing'), { exitCode: 3 });
});
