// What is decided about nodes and workloads, with no cluster.
import assert from 'node:assert/strict';
import fc from 'fast-check';
import { parse } from 'smol-toml';
import t from 'tap';
import { candidates, readProbe } from '../../dist/cluster/address.js';
import { assess } from '../../dist/cluster/assessment.js';
import { Builds } from '../../dist/cluster/builds.js';
import { readsHostsFiles, withConfigPath } from '../../dist/cluster/containerd-config.js';
import { roleOf } from '../../dist/cluster/discovery.js';
import { planHostsFiles } from '../../dist/cluster/hosts-files.js';
import { parseNodeImages } from '../../dist/cluster/node-images.js';
import { isCovered } from '../../dist/cluster/rollout.js';
import { parseSurvey } from '../../dist/cluster/survey.js';
import { mayDelete } from '../../dist/cluster/unstick.js';
import { workloadsIn } from '../../dist/cluster/workloads.js';
import { digestOf } from '../../dist/oci/digest.js';
import { formatImageName, parseImageName, shortName } from '../../dist/oci/reference.js';
import { nearestTag } from '../../dist/resolve/nearest-tag.js';
import { launchdPlist } from '../../dist/service/unit-files.js';
import { holds } from '../rig/properties.js';

const survey = (records) =>
  parseSurvey(
    Object.entries({ path: '/c', ...records })
      .map(([name, text]) => `\0${name}\0${text}`)
      .join(''),
  );
const SERVER = 'http://10.0.0.1:3128';
const plan = { server: SERVER, registries: ['docker.io'], catchAll: false, nodeReaches: () => false };
const planned = (records) =>
  planHostsFiles(survey(records), plan).map((file) => ({ ...file, table: parse(file.text) }))[0];

t.test('the proxy is the only server, unless the node has ways of its own', async (t) => {
  for (const records of [
    {},
    { '/c/docker.io/hosts.toml': 'server = "https://registry-1.docker.io"' },
    { '/c/_default/autoregistry-ca.crt': '' },
  ])
    t.same(planned(records).table, { server: SERVER, capabilities: ['pull', 'resolve'], host: {} });
  const { table } = planned({
    '/c/_default/hosts.toml': '\uFEFF[host."https://m.test"]\r\nca = "m.crt"\r\n',
  });
  t.same(
    [table.server, Object.keys(table.host), table.host['https://m.test'].ca],
    [undefined, [`${SERVER}/v2`, 'https://m.test', SERVER], '/c/_default/m.crt'],
  );
  t.match(planned({ '/c/docker.io/a.cert': '', '/c/docker.io/a.key': '' }).table.client, [
    ['/c/docker.io/a.cert', '/c/docker.io/a.key'],
  ]);
  t.match(planned({ '/c/docker.io/hosts.toml': '[broken' }), { own: 'setAside', table: { server: SERVER } });
});

t.test("containerd's configuration gets one folder, and keeps the rest", async (t) => {
  t.equal(readsHostsFiles({ configPath: '/a:/b', config: '', version: 'v2.2.0' }), false);
  t.equal(readsHostsFiles({ configPath: '/a:/b', config: '', version: '1.7.1' }), true);
  t.match(
    withConfigPath('version = 3\nratio = 1.0\ncount = 1\n', '/a'),
    /ratio = 1.0\ncount = 1\n[^]*images".registry\]\nconfig_path = "\/a"/,
  );
});

holds(
  t,
  'whatever a node prints, it is read and planned for',
  [
    fc.dictionary(
      fc.constantFrom('config', 'marker', 'environment', '/c/docker.io/hosts.toml'),
      fc.oneof(fc.string(), fc.json()),
    ),
    fc.string(),
  ],
  (records, text) => {
    assert.ok(planned(records).text.includes(SERVER));
    assert.ok(Array.isArray(parseNodeImages('containerd', text).tags));
  },
);

t.test('addresses that last are tried first, and only our own answer counts', async (t) => {
  const own = ['127.0.0.1', '192.168.1.9', '169.254.3.3', 'fe80::1', '172.18.0.1'];
  const [near, far] = candidates({ gateways: ['172.18.0.1'], networks: ['kind'] }, [{ port: 1 }], own);
  t.same(
    [near, far[0], far.filter((host) => own.includes(host))],
    [['172.18.0.1'], 'host.docker.internal', ['192.168.1.9']],
  );
  const answerTo = (output) => readProbe(new URL(SERVER), output, 'me').answer;
  t.same(
    [
      'X-Autoregistry-Instance: me',
      'x-autoregistry-instance: you',
      'HTTP/1.1 403 Forbidden',
      'HTTP/1.1 403 x; see access.clients',
      "wget: bad address 'a'",
    ].map(answerTo),
    ['ours', 'another proxy', 'none', 'refused', 'unknown name'],
  );
  t.same(roleOf({ 'name.minikube.sigs.k8s.io': 'dev-m02' }), {
    flavour: 'minikube',
    cluster: 'dev',
    isControlPlane: false,
  });
});

const metadata = (name, more) => ({ name, namespace: 'default', uid: name, ...more });
const spec = { containers: [{ name: 'c', image: 'app:dev' }] };

t.test('a rebuild that changes only attestations leaves pods current', async (t) => {
  const [oldIndex, newIndex, otherIndex, config] = ['old', 'new', 'other', 'config'].map((text) =>
    digestOf(text),
  );
  const builds = new Builds({
    names: async () => new Set(['docker.io/library/app:dev']),
    find: async () => ({ id: newIndex, digests: [newIndex], configs: [config] }),
    configsOf: async (digest) => (digest === oldIndex ? [config] : []),
  });
  const pods = [oldIndex, otherIndex].map((digest, index) => ({
    metadata: metadata(`pod${index}`),
    spec,
    status: { containerStatuses: [{ name: 'c', imageID: `app@${digest}` }] },
  }));
  const nodes = [
    { survey: survey({ '/c/docker.io/hosts.toml': `server = "${SERVER}"` }), origins: [SERVER] },
  ];
  const usages = await assess(workloadsIn({ pods, controllers: [], namespaces: [] }), builds, nodes);
  t.same(
    usages.map(({ outdated }) => outdated.length),
    [0, 1],
  );
});

t.test('which workloads are restarted, and which pods may be deleted', async (t) => {
  const covered = (policy) =>
    [
      { namespace: 'a' },
      { namespace: 'a', annotated: true },
      { namespace: 'a', annotated: false },
      { namespace: 'kube-system' },
    ].map((workload) => isCovered(workload, policy));
  t.same(['annotated', 'all', 'off'].map(covered), [
    [false, true, false, false],
    [true, true, false, false],
    [false, false, false, false],
  ]);
  const owned = (kind, state) => ({
    metadata: { ownerReferences: kind && [{ kind, controller: true }] },
    status: { initContainerStatuses: [{ state }] },
  });
  t.same(
    [owned('ReplicaSet', {}), owned('ReplicaSet', { running: {} }), owned('Job', {}), owned()].map(mayDelete),
    [true, false, false, false],
  );
});

t.test('the nearest tag', async (t) => {
  const nearest = (wanted, ...held) => {
    const found = nearestTag(parseImageName(wanted), held.map(parseImageName));
    return found && shortName(found);
  };
  t.equal(nearest('myapp:dev', 'ghcr.io/a/myapp:dev', 'myapp:latest'), 'myapp:latest');
  t.equal(nearest('myapp:dev', 'redis:dev', 'ghcr.io/a/myapp:dev'), 'ghcr.io/a/myapp:dev');
  t.equal(nearest('my-app:dev', 'myapp:dev'), 'myapp:dev');
  t.equal(nearest('api:dev', 'app:dev', 'redis:7'), undefined);
});

holds(
  t,
  'a short name means the same image',
  [fc.array(fc.constantFrom('library', 'a', 'a.b', 'localhost'), { minLength: 1, maxLength: 3 })],
  (parts) => {
    const image = parseImageName(`docker.io/${parts.join('/')}:1`);
    assert.equal(formatImageName(parseImageName(shortName(image))), formatImageName(image));
  },
);

t.test("launchd's file keeps text as text", async (t) => {
  const plist = launchdPlist({
    name: 'autoregistry',
    command: ['/a&b/node'],
    env: { PATH: '/<x>' },
    folder: '/f',
    logFile: '/l',
  });
  t.match(
    plist,
    /<string>\/a&#38;b\/node<\/string>[^]*<key>PATH<\/key><string>\/&#60;x&#62;<\/string>[^]*KeepAlive<\/key><true\/>/,
  );
});
