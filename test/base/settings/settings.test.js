import { readFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import t from 'tap';
import { bypassesProxy, proxyFor } from '../../../dist/base/net/proxy-rules.js';
import { jsonSchema } from '../../../dist/base/settings/schema.js';
import { loadSettings } from '../../../dist/base/settings/settings.js';
import { repositoryOf } from '../../../dist/base/oci/reference.js';
import { root } from '../../rig/engines.js';
import { file } from '../../rig/processes.js';

const load = (text, flags = {}, env = {}) => loadSettings({ config: file(text, 'a.yaml'), ...flags }, env);
const namesOf = (settings) => settings.registries.all().map(({ name }) => name);

t.test('an empty file gives the defaults', async (t) => {
  const settings = await load('# nothing\n');
  settings.registries.addOwnPort(3128);
  t.match(settings, {
    listen: [{ host: undefined, port: 3128 }],
    store: { maxSize: 20e9 },
    docker: { transfer: 'auto', prewarm: true },
  });
  t.same(namesOf(settings), [
    'docker.io',
    'ghcr.io',
    'quay.io',
    'gcr.io',
    'registry.k8s.io',
    'public.ecr.aws',
    'mcr.microsoft.com',
    'localhost:3128',
  ]);
  t.equal(settings.registries.find('index.docker.io:443').upstreams[0].href, 'https://registry-1.docker.io/');
  t.equal(settings.registries.find('ghcr.io:5000'), undefined);
});

t.test('flags beat variables, which beat the file', async (t) => {
  const text = 'listen: 1\ndataDir: data\nstore: {maxSize: 1GB}\nregistries:\n  quay.io:\ndocker:\n';
  const env = {
    AUTOREGISTRY_LISTEN: ':2, [::1]:3',
    AUTOREGISTRY_STORE_MAX_SIZE: '2 GiB',
    AUTOREGISTRY_DOCKER_PREWARM: 'no',
    AUTOREGISTRY_REGISTRY: 'a.test',
  };
  const fromFile = await load(text);
  t.match(fromFile, { listen: [{ port: 1 }], dataDir: join(dirname(fromFile.file), 'data') });
  const fromEnv = await load(text, {}, env);
  t.match(fromEnv, {
    listen: [{ port: 2 }, { host: '::1', port: 3 }],
    store: { maxSize: 2 ** 31 },
    docker: { prewarm: false },
  });
  t.same(namesOf(fromEnv), ['quay.io', 'a.test']);
  const fromFlags = await load(
    text,
    { listen: ['localhost:4'], dataDir: 'here', registry: ['https://GHCR.io/'] },
    env,
  );
  t.match(fromFlags, { listen: [{ host: 'localhost', port: 4 }], dataDir: resolve('here') });
  t.same(namesOf(fromFlags), ['quay.io', 'ghcr.io']);
});

t.test('a file reads the same with a BOM, CRLF or UTF-16', async (t) => {
  const text = 'dataDir: /données\nregistries:\n  https://GHCR.io/: {local: ["team/**"]}\n';
  const utf16 = (content) => Buffer.from(content, 'utf16le');
  for (const bytes of [
    `\ufeff${text}`,
    text.replaceAll('\n', '\r\n'),
    utf16(`\ufeff${text}`),
    utf16(text),
    utf16(`\ufeff${text}`).swap16(),
  ]) {
    const settings = await load(bytes);
    t.same([settings.dataDir, namesOf(settings)], [resolve('/données'), ['ghcr.io']]);
  }
  await t.rejects(load(Buffer.from(text, 'latin1')), /a.yaml:1: not UTF-8 or UTF-16 text/);
});

t.test('no-break spaces, as copied from a web page, count only inside a value', async (t) => {
  const text =
    'dataDir: /my data # here\nlisten:\n  - ":5000" \nregistries:\n  a.test: { local: [ one, two ] }\n';
  const { dataDir, listen, registries } = await load(text.replaceAll(' ', '\u00a0'));
  t.equal(dataDir, resolve('/my\u00a0data'));
  t.match(listen, [{ port: 5000 }]);
  t.same(
    ['one', 'two', 'three'].map((path) => registries.find('a.test').isLocal(repositoryOf('a.test', path))),
    [true, true, false],
  );
});

t.test('a wrong setting names its line, its key and the fix', async (t) => {
  const cases = [
    ['\nlistne: 1', /a.yaml:2: listne: unknown key; did you mean "listen"\?/],
    [
      'registries:\n  a.test:\n    upstrem: none',
      /:3: registries.a.test.upstrem: unknown key; did you mean "upstream"/,
    ],
    [
      'registries:\n  a.test:\n    credentials: {username: a, passwordenv: B}',
      /:3: .*did you mean "passwordEnv"/,
    ],
    ['registries:\n  a.test:\n    credentials: {username: a}', /:3: .*one of passwordEnv and passwordFile/],
    ['store:\n  maxSize: lots', /:2: store.maxSize: "lots" is not a size like/],
    ['listen:\n  - ":1"\n  - nowhere', /:3: listen: "nowhere" is not an address/],
    ['listen: ":99999"', /":99999" is not an address/],
    ['docker: {transfer: ftp}', /docker.transfer: expected one of "auto"\|"push"\|"export"/],
    ['access: {clients: [10.0.0.0/33]}', /"10.0.0.0\/33" is not an address or a network/],
    ['access:\n  repositories: {ci: ["**"]}', /:2: .*need access.users/],
    ['access:\n  tunnel:\n    deny: [*.corp]', /:3: put quotes around/],
    ['registries: {"a b": {}}', /not a registry host/],
    ['registries:\n  docker.io: {}\n  index.docker.io: {}', /:3: .*docker.io is listed twice/],
    ['registries: {a.test: {pushTo: upstream}}', /list what it may publish/],
    [
      'registries: {"localhost:5000": {pushTo: upstream, upstream: "https://a.test"}}',
      /list what it may publish/,
    ],
    ['registries: {a.test: {upstream: "https://u:secret@a.test"}}', /^(?!.*secret).*without a login/],
    ['listen: [1\nstore: 2', /a.yaml:\d: /],
    ['- a', /expected keys and values/],
  ];
  for (const [text, message] of cases) await t.rejects(load(text), message, text);
  await t.rejects(
    load('', {}, { AUTOREGISTRY_STORE_MAX_SIZE: '-1' }),
    /^AUTOREGISTRY_STORE_MAX_SIZE: "-1" is not a size/,
  );
  await t.rejects(load('', { listen: ['x'] }), /^--listen: "x" is not an address/);
});

t.test('local lists repositories by pattern', async (t) => {
  const { registries } = await load(
    'registries: {docker.io: {local: [myapp, "team/**", "!team/base"]}, a.test: {local: []}}',
  );
  const isLocal = (registry, path) => registries.find(registry).isLocal(repositoryOf(registry, path));
  t.same(
    ['myapp', 'team/a/b', 'team/base', 'nginx'].map((path) => isLocal('docker.io', path)),
    [true, true, false, false],
  );
  t.notOk(isLocal('a.test', 'app'));
});

t.test('NO_PROXY reads as it does in Go', async (t) => {
  const noProxy = ['corp.example', '.sub.example', 'port.example:8443', '10.0.0.0/8', '192.0.2.1'];
  const direct = [
    'corp.example',
    'a.CORP.example',
    'a.sub.example',
    'port.example:8443',
    '10.2.3.4:5',
    '192.0.2.1',
    'localhost:1',
    '[::1]',
  ];
  const proxied = ['notcorp.example', 'sub.example', 'port.example', '11.0.0.1'];
  t.same(
    [...direct, ...proxied].filter((host) => bypassesProxy(noProxy, new URL(`https://${host}`))),
    direct,
  );
  const env = { https_proxy: 'proxy.example:8080', NO_PROXY: 'a.example' };
  const via = async (text, url) => proxyFor((await load(text, {}, env)).upstreamProxy, new URL(url))?.host;
  t.same(
    [
      await via('', 'https://b.example'),
      await via('', 'http://b.example'),
      await via('', 'https://a.example'),
    ],
    ['proxy.example:8080', undefined, undefined],
  );
  t.same(
    [
      await via('upstreamProxy: none', 'https://b.example'),
      await via('upstreamProxy: other:1', 'http://b.example'),
    ],
    [undefined, 'other:1'],
  );
});

t.test('the published JSON Schema is current (npm run schema writes it)', async (t) => {
  t.same(
    JSON.parse(readFileSync(join(root, 'docs/settings.schema.json'))),
    JSON.parse(JSON.stringify(jsonSchema())),
  );
});
