// Rollouts on a real Kubernetes that pulls through a gateway. The laptop has an account for one namespace.
import '../../rig/isolate.js';
import '../../rig/needs-kubernetes.js';
import t from 'tap';
import { startDockerd } from '../../rig/dockerd.js';
import { CLUSTER, DEV, startGateway, startLaptop } from '../../rig/gateway.js';
import { startCluster } from '../../rig/kubernetes.js';
import { addNames, otherHost } from '../../rig/network.js';
import { file } from '../../rig/processes.js';
import { ALICE } from '../../rig/registry.js';
import { answered, expectWarnings, notice } from '../../rig/warnings.js';
import { podSpec, SERVER, workload } from '../../rig/workloads.js';

const home = await otherHost();
addNames(home.gateway, 'gw.corp.test');
const gateway = await startGateway(t, {
  tls: true,
  access: { clients: ['10.99.0.0/16', '172.30.0.0/24'], hostnames: ['gw.corp.test'] },
});
const cluster = await startCluster(t, await startDockerd(t, 'new'), {
  options: [
    `--publish=${home.gateway}:16443:6443`,
    '--add-host=gw.corp.test:172.30.0.1',
    `--env=CONTAINERD_HTTPS_PROXY=https://${CLUSTER.username}:${CLUSTER.password}@gw.corp.test:${gateway.port}`,
    `--volume=${gateway.caFile}:/etc/ssl/certs/ca-certificates.crt:ro`,
  ],
});

for (const namespace of ['alice', 'other']) await cluster.kubectl('create', 'namespace', namespace);
const inAlice = (...words) => cluster.kubectl('-n', 'alice', ...words);
await inAlice(
  'create',
  'role',
  'dev',
  '--verb=get,list,watch,patch,delete',
  '--resource=pods,pods/log,events,namespaces,deployments.apps',
);
await inAlice('create', 'rolebinding', 'dev', '--role=dev', '--user=alice');
const { clusters, users } = await cluster.kubeconfig('alice', `https://${home.gateway}:16443`);
const kubeconfig = {
  'current-context': 'production',
  contexts: ['team', 'production'].map((name) => ({ name, context: { cluster: name, user: users[0].name } })),
  clusters: [
    { ...clusters[0], name: 'team' },
    { name: 'production', cluster: { server: 'https://127.0.0.1:1' } },
  ],
  users,
};

const docker = await startDockerd(t, 'old', { netns: home.netns });
const laptop = await startLaptop(t, docker, {
  netns: home.netns,
  env: {
    KUBECONFIG: file(JSON.stringify(kubeconfig)),
    PATH: cluster.env.PATH,
  },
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

await t.test('connect checks the account', async (t) => {
  t.match(await laptop.tryConnect(...connectTo('other')), {
    code: 1,
    stderr: /cannot list the pods of other .*Forbidden/,
  });
  t.match(await laptop.connect(...connectTo('alice')), /Workloads in alice \(team\)/);
});

await t.test('a pod that waits for its image starts once that is built', async (t) => {
  expectWarnings(t, answered(404));
  await cluster.create(workload('api', podSpec(NAME), { namespace: 'alice', ...IN }));
  await becomes('api', 'waiting', /one of your names, and is not built/);
  await docker.build(NAME, 'v1', SERVER);
  await cluster.runs('api', 'v1');
  t.pass();
});

await t.test('a build restarts what is opted in, in that namespace only', async (t) => {
  await cluster.create(
    workload('plain', podSpec(NAME), { namespace: 'alice' }),
    workload('theirs', podSpec(NAME), { namespace: 'other', ...IN }),
  );
  for (const app of ['plain', 'theirs']) await cluster.runs(app, 'v1');
  await docker.build(NAME, 'v2', SERVER);
  await cluster.runs('api', 'v2');
  await becomes('api', 'current');
  await becomes('plain', 'outdated', /not opted in/);
  t.same(
    [await policyOf('api'), await policyOf('plain'), await cluster.marks('theirs')],
    ['Always', 'IfNotPresent', 'v1'],
  );
  t.match(
    (await laptop.cli('status')).stdout,
    /Cluster team: namespace alice, through the gateway\n[^]*alice.deployment.api .* current/,
  );
  t.match((await laptop.cli('rollout', '--dry-run')).stdout, /restart alice.deployment.plain/);

  await inAlice('annotate', 'namespace/alice', 'autoregistry/rollout=true');
  await cluster.runs('plain', 'v2');
  t.same(
    laptop.events('rollout').map(({ workload }) => workload),
    ['alice/deployment/api', 'alice/deployment/plain'],
  );
  await inAlice('delete', 'deployment/plain');
});

await t.test('nothing is restarted for a build that the gateway lacks', async (t) => {
  expectWarnings(t, { event: 'build', result: 'refused' }, notice('send'), answered(502), notice('rollouts'));
  await gateway.setAccess({ buildQuota: '1kB' });
  await docker.build(NAME, 'crash', SERVER);
  await becomes('api', 'outdated', /the gateway lacks it: .*over the quota/);
  t.equal(await cluster.marks('api'), 'v2');

  await gateway.setAccess({});
  await laptop.restart();
  t.match(await becomes('api', 'crashing'), { exitCode: 3 });
});
