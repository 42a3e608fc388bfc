// The pure functions that decide how a node is wired. They need no cluster.
import assert from 'node:assert/strict';
import fc from 'fast-check';
import { parse } from 'smol-toml';
import t from 'tap';
import { candidates, readProbe } from '../../../dist/cluster/wiring/find-proxy.js';
import { readsHostsFiles, withConfigPath } from '../../../dist/cluster/wiring/runtime/containerd-config.js';
import { roleOf } from '../../../dist/cluster/nodes/discovery.js';
import { planHostsFiles } from '../../../dist/cluster/wiring/runtime/hosts-files.js';
import { parseNodeListing } from '../../../dist/cluster/nodes/images.js';
import { parsePullConfig } from '../../../dist/cluster/nodes/pull-config.js';
import { digestOf } from '../../../dist/base/oci/digest.js';
import { formatImageName, parseImageName, shortName } from '../../../dist/base/oci/reference.js';
import { nearestTag } from '../../../dist/resolve/advice/name-hints.js';
import { holds } from '../../rig/properties.js';

const pullConfig = (records) =>
  parsePullConfig(
    Object.entries({ path: '/c', ...records })
      .map(([name, text]) => `\0${name}\0${text}`)
      .join(''),
  );
const SERVER = 'http://10.0.0.1:3128';
const plan = { server: SERVER, registries: ['docker.io'], catchAll: false, nodeReaches: () => false };
const planned = (records) =>
  planHostsFiles(pullConfig(records), plan).map((file) => ({ ...file, table: parse(file.text) }))[0];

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
  t.equal(readsHostsFiles({ configPath: '/a:/b', settings: '', version: 'v2.2.0' }), false);
  t.equal(readsHostsFiles({ configPath: '/a:/b', settings: '', version: '1.7.1' }), true);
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
    assert.ok(parseNodeListing('containerd', text).tags instanceof Map);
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

t.test('from containerd 2.2 on, an unset config_path is its default, unless mirrors are set', async (t) => {
  const pathOf = (running, config = '') => pullConfig({ path: '', running, config }).configPath;
  const usual = '/etc/containerd/certs.d:/etc/docker/certs.d';
  const table = '[plugins."io.containerd.grpc.v1.cri".registry.mirrors';
  t.strictSame(
    [pathOf('v2.1.4'), pathOf('v2.2.2'), pathOf('2.3.1+k3s1'), pathOf('v3.0.0'), pathOf('')],
    [undefined, usual, usual, usual, undefined],
  );
  t.strictSame(
    [
      `${table}."docker.io"]\nendpoint = []`,
      `${table}]\n"a.test" = {}`,
      `${table}]\n[other]`,
      `# ${table}.a]`,
    ].map((config) => pathOf('v2.3.1', config)),
    [undefined, undefined, usual, usual],
  );
  const kindNode = pullConfig({ path: '', running: 'v2.3.1', config: 'discard_unpacked_layers = true' });
  t.ok(readsHostsFiles(kindNode), "so kind's containerd needs no restart");
});

t.test("a node's listing tells a pull's lease from a pod's, and an import from a pull", async (t) => {
  const [pulled, imported, config] = ['pulled', 'imported', 'config'].map((text) => digestOf(text));
  const listing = (labels) =>
    parseNodeListing(
      'containerd',
      [
        'ID CREATED AT LABELS',
        `4a7b 2026-01-01T10:00:00Z ${labels}`,
        'REF TYPE DIGEST SIZE PLATFORMS LABELS',
        `a.test/app:1 t ${pulled} 1 MiB linux/amd64 -`,
        `a.test/hand:1 t ${imported} 1 MiB linux/amd64 -`,
        ...['a.test/app:1', `a.test/app@${pulled}`, 'a.test/hand:1', config],
      ].join('\n'),
    );
  const expiry = 'containerd.io/gc.expire=2026-01-02T10:00:00Z';
  t.same(
    ['-', 'a=b', expiry, `a=b,${expiry}`].map((labels) => listing(labels).pulls),
    [[], [], [Date.UTC(2026, 0, 1, 10)], [Date.UTC(2026, 0, 1, 10)]],
  );
  t.same(
    [...listing('-').tags].map(([name, { digests, byHand }]) => [name, digests, byHand]),
    [
      ['a.test/app:1', [pulled], false],
      ['a.test/hand:1', [imported], true],
    ],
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
