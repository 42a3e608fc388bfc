import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import t from 'tap';
import { HOME, saveInHome } from '../../rig/environment.js';
import { startFaults } from '../../rig/faults.js';
import { basic } from '../../rig/http.js';
import { image } from '../../rig/images.js';
import { file, freePort, programs, sleep } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';
import { ALICE, BOB } from '../../rig/registry.js';
import { startRegistryStandIn } from '../../rig/stand-ins/registry.js';
import { answered, expectWarnings } from '../../rig/warnings.js';

const encoded = (login) => basic(login).slice(6);
const WRONG = { username: 'alice', password: 'outdated' };
const [plain, bearer] = [
  await startRegistryStandIn(t, { auth: 'basic' }),
  await startRegistryStandIn(t, { auth: 'bearer' }),
];
const app = await image();
for (const name of ['private/app:1', 'private/other:1'])
  await Promise.all([plain, bearer].map((registry) => registry.put(name, app)));

const helpers = programs({
  'docker-credential-file': `const fs = require('node:fs');
process.chdir(process.env.HOME);
fs.appendFileSync('asked', fs.readFileSync(0) + '\\n');
process.exitCode = Number(!fs.existsSync('answer'));
console.log(process.exitCode ? 'credentials not found in native keychain' : fs.readFileSync('answer', 'utf8'));`,
  'docker-credential-hangs': 'setTimeout(() => {}, 60_000);',
});
process.env.PATH = helpers + delimiter + process.env.PATH;
const registries = {
  'docker.io': plain.settings,
  'basic.registry.test': plain.settings,
  'bearer.registry.test': bearer.settings,
};
const proxy = await startProxy(t, { registries });
const configure = (config) => saveInHome('.docker/config.json', config);
const helperAnswers = (Username, Secret) => saveInHome('answer', { Username, Secret });
const statusOf = async (name, options) => (await proxy.manifest(name, options)).status;

await t.test('auths are found in every spelling, and a login or logout takes effect at once', async (t) => {
  expectWarnings(t, answered(401));
  const cases = [
    [
      'basic.registry.test',
      [
        'basic.registry.test',
        'https://basic.registry.test',
        'https://BASIC.registry.test/v2/',
        'basic.registry.test:443',
      ],
    ],
    ['bearer.registry.test', ['http://bearer.registry.test/v1/']],
    ['docker.io', ['https://index.docker.io/v1/', 'docker.io', 'registry-1.docker.io']],
  ];
  for (const [host, keys] of cases) {
    for (const key of keys) {
      configure({ auths: { 'other.test': { auth: encoded(ALICE) } } });
      t.equal(await statusOf(`${host}/private/app:1`), 401);
      configure({ auths: { [key]: { auth: encoded(ALICE) } } });
      t.equal((await proxy.pull(`${host}/private/app:1`)).digest, app.digest, key);
    }
  }
  configure(Buffer.from(`\ufeff${JSON.stringify({ auths: { 'basic.registry.test': BOB } })}`, 'utf16le'));
  t.equal(await statusOf('basic.registry.test/private/app:1'), 200, 'as a name and password, in UTF-16');
});

await t.test(
  'helpers are asked in the order of the docker CLI, and again when their password is refused',
  async (t) => {
    expectWarnings(t, answered(401), 'login-rejected', 'no-credentials');
    configure({ credsStore: 'file', auths: { 'basic.registry.test': { auth: encoded(ALICE) } } });
    t.equal(await statusOf('basic.registry.test/private/app:1'), 401, 'a helper does not fall back to auths');
    helperAnswers(WRONG.username, WRONG.password);
    t.equal(await statusOf('docker.io/private/app:1'), 401);
    helperAnswers(ALICE.username, ALICE.password);
    t.equal(await statusOf('docker.io/private/app:1'), 200);
    t.match(readFileSync(join(HOME, 'asked'), 'utf8'), 'https://index.docker.io/v1/\n');
    configure({ credsStore: 'missing', credHelpers: { 'basic.registry.test': 'file' } });
    t.equal(await statusOf('basic.registry.test/private/app:1'), 200);
  },
);

await t.test('an identity token is exchanged by POST', async (t) => {
  bearer.tokens.refreshTokens = { 'from-the-file': 'alice', 'from-the-helper': 'bob' };
  configure({
    auths: {
      'bearer.registry.test': {
        auth: encoded({ username: '0000', password: '' }),
        identitytoken: 'from-the-file',
      },
    },
  });
  t.equal(await statusOf('bearer.registry.test/private/app:1'), 200);
  t.match(bearer.tokens.requests.at(-1), { method: 'POST', username: 'alice' });
  helperAnswers('<token>', 'from-the-helper');
  configure({ credsStore: 'file' });
  t.equal(await statusOf('bearer.registry.test/private/app:1'), 200);
  t.match(bearer.tokens.requests.at(-1), { method: 'POST', username: 'bob' });
});

await t.test(
  'public images pull in spite of stale credentials, broken helpers and a broken config.json',
  async (t) => {
    expectWarnings(t, 'login-rejected', 'no-credentials');
    const cases = [
      [{ auths: { 'bearer.registry.test': { auth: encoded(WRONG) } } }],
      [{ credsStore: 'missing' }, /docker-credential-missing is not on the PATH/],
      [{ credsStore: 'hangs' }, /docker-credential-hangs does not answer/],
      [Buffer.from('{"auths": "top-secret'), /config.json is not valid/],
    ];
    for (const [tag, [config, warning]] of cases.entries()) {
      const before = proxy.events('no-credentials').length;
      configure(config);
      const { digest } = await bearer.put(`public/new:${tag}`, await image());
      const pull = () => proxy.pull(`bearer.registry.test/public/new:${tag}`);
      t.match(await proxy.withTimeouts({ helperGlance: 100, helper: 2000 }, pull), {
        digest,
        source: 'upstream',
      });
      if (warning) t.match(proxy.events('no-credentials').slice(before), [{ level: 'warn', msg: warning }]);
    }
    t.match((await proxy.cli('doctor')).stdout, /fail +credentials: .*config.json is not valid/);
  },
);

await t.test('a token serves its scope until it is about to end', async (t) => {
  configure({ auths: { 'bearer.registry.test': { auth: encoded(BOB) } } });
  const asked = () =>
    bearer.tokens.requests.filter(
      ({ username, scopes }) => username === 'bob' && scopes.join() === 'repository:private/other:pull',
    ).length;
  bearer.tokens.lifetime = 4;
  await Promise.all(Array.from({ length: 10 }, () => statusOf('bearer.registry.test/private/other:1')));
  t.equal(asked(), 1);
  await sleep(3300);
  t.equal(await statusOf('bearer.registry.test/private/other:1'), 200);
  t.equal(asked(), 2);
  bearer.tokens.lifetime = 300;
});

await t.test("a client's own credentials are never replaced by the proxy's", async (t) => {
  expectWarnings(t, answered(401));
  configure({ auths: { 'basic.registry.test': ALICE, 'bearer.registry.test': ALICE } });
  for (const host of ['basic', 'bearer'])
    t.equal(
      await statusOf(`${host}.registry.test/private/app:1`, { headers: { authorization: basic(WRONG) } }),
      401,
    );
  t.equal(
    await statusOf('bearer.registry.test/private/app:1', {
      headers: { authorization: await bearer.token('private/app', BOB) },
    }),
    200,
  );
  const refused = await proxy.manifest('bearer.registry.test/private/app:1', {
    headers: { authorization: 'Bearer expired' },
  });
  t.match(refused, { status: 401, headers: { 'www-authenticate': bearer.tokens.realm } });
});

await t.test('no secret shows in the log, the page, the metrics or why', async (t) => {
  const answers = [await proxy.direct('/api/status'), await proxy.direct('/metrics')].map(({ text }) => text);
  const shown = [
    proxy.log(),
    ...answers,
    (await proxy.cli('why', 'basic.registry.test/private/app:1')).output,
  ].join();
  t.match(shown, "from Docker's config.json");
  for (const secret of [
    'wonder',
    BOB.password,
    encoded(ALICE),
    'from-the-file',
    'from-the-helper',
    'top-secret',
    'eyJ',
  ])
    t.notMatch(shown, secret);
});

await t.test('credentials from the settings, from DOCKER_AUTH_CONFIG, or none', async (t) => {
  expectWarnings(t, answered(401), 'no-credentials', 'login-rejected');
  const passwordFile = file('outdated\r\n');
  const sources = {
    env: { username: 'bob', passwordEnv: 'PASSWORD' },
    file: { username: 'alice', passwordFile },
    injected: 'docker',
    none: 'none',
  };
  const settings = Object.entries(sources).map(([name, credentials]) => [
    `${name}.registry.test`,
    { ...plain.settings, credentials },
  ]);
  const auths = {
    'injected.registry.test': { auth: encoded(BOB) },
    'none.registry.test': { auth: encoded(BOB) },
  };
  const other = await startProxy(
    t,
    { registries: Object.fromEntries(settings) },
    { env: { PASSWORD: BOB.password, DOCKER_AUTH_CONFIG: JSON.stringify({ auths }) } },
  );
  const statuses = () =>
    Promise.all(
      Object.keys(sources).map(
        async (name) => (await other.manifest(`${name}.registry.test/private/app:1`)).status,
      ),
    );
  t.same(await statuses(), [200, 401, 200, 401]);
  writeFileSync(passwordFile, `\ufeff${ALICE.password}\r\n`);
  t.same(await statuses(), [200, 200, 200, 401]);
  rmSync(passwordFile);
  t.same(await statuses(), [200, 401, 200, 401]);
});

await t.test(
  "the token service may be on the registry's own host, and clients can reach it there",
  async (t) => {
    const port = await freePort();
    const registry = await startRegistryStandIn(t, {
      auth: 'bearer',
      realm: `https://127.0.0.1:${port}/auth/token`,
    });
    const front = await startFaults(t, registry.url, { tls: true, port });
    front.on(/^GET \/auth\/token/, registry.tokens.handle);
    await registry.put('private/app:1', app);
    const other = await startProxy(t, {
      registries: {
        'same.registry.test': {
          ...front.settings,
          credentials: { username: 'bob', passwordFile: file(BOB.password) },
        },
      },
    });
    t.equal((await other.pull('same.registry.test/private/app:1')).digest, app.digest);
    await other.ask('https://same.registry.test/auth/token?scope=repository:a:pull');
    t.same(
      registry.tokens.requests.at(-1),
      { username: '', scopes: ['repository:a:pull'], method: 'GET' },
      "without the proxy's login",
    );
  },
);

await t.test(
  "a mirror that is listed before the registry never sees the registry's credentials",
  async (t) => {
    configure({});
    const mirror = await startFaults(t, plain.url, { tls: true });
    const host = `127.0.0.1:${plain.port}`;
    const credentials = { username: 'bob', passwordFile: file(BOB.password) };
    const other = await startProxy(t, {
      registries: { [host]: { ...plain.settings, upstream: [mirror.url, `https://${host}`], credentials } },
    });
    await other.pull(`${host}/private/app:1`);
    await other.pull(`${host}/private/other:1`, { headers: { authorization: basic(ALICE) } });
    t.ok(mirror.requests.length > 0);
    t.same(
      mirror.requests.filter(({ headers }) => headers.authorization),
      [],
    );
  },
);
