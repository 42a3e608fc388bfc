import { createHash } from 'node:crypto';
import { connect, createServer } from 'node:net';
import t from 'tap';
import { saveInHome } from '../../rig/environment.js';
import { startFaults } from '../../rig/faults.js';
import { basic } from '../../rig/http.js';
import { content, freshImages, image, MANIFEST, push } from '../../rig/images.js';
import { listen, sleep } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';
import { ALICE } from '../../rig/registry.js';
import { startRegistryStandIn } from '../../rig/stand-ins/registry.js';
import { answered, expectWarnings, fallback } from '../../rig/warnings.js';
import { challenges, onlyForAlice, refuses, rejecting, says } from './scripted.js';

const registry = await startRegistryStandIn(t);
const [front, mirror] = [
  await startFaults(t, registry.url, { tls: true }),
  await startFaults(t, registry.url, { tls: true }),
];
const UP = 'up.registry.test';
const registries = {
  [UP]: front.settings,
  'list.registry.test': { ...front.settings, upstream: [mirror.url, front.url] },
};
const proxy = await startProxy(t, { registries });
t.afterEach(() => [front, mirror].forEach((server) => server.heal()));

const fresh = freshImages(registry);

await t.test("only a registry's answer is believed, or changes the cache", async (t) => {
  expectWarnings(t, answered(502), fallback('offline'));
  const { name, digest } = await fresh();
  await proxy.pull(`${UP}/${name}`);
  const portals = [200, 401, 403, 404, 451].map((status) => says(status, 'text/html', '<p>Sign in'));
  for (const portal of [
    ...portals,
    says(404, 'text/plain', 'Blocked'),
    says(403, 'application/json', '{"blocked":true}'),
    says(200, 'application/json', '{}'),
  ]) {
    front.fault = portal;
    t.match(await proxy.manifest(`${UP}/${name}`), { digest, source: 'offline' });
    t.equal((await proxy.manifest(`${UP}/app:uncached`)).status, 502);
    mirror.fault = portal;
    front.heal();
    const next = await fresh();
    await proxy.configure({
      registries: {
        ...registries,
        'list.registry.test': { ...registries['list.registry.test'], local: [next.name.replace(':', '')] },
      },
    });
    t.equal((await proxy.pull(`list.registry.test/${next.name}`)).digest, next.digest, 'a list moves on');
  }
  front.on(/manifests/, says(404, 'text/html', '<h1>nginx'));
  t.equal(
    (await proxy.manifest(`${UP}/app:uncached`)).status,
    404,
    "a web server's page in front of a registry keeps its status",
  );
});

await t.test('a refusal keeps its status and message, also for a cached tag', async (t) => {
  expectWarnings(t, answered(400), answered(403), answered(410), answered(412));
  const { name } = await fresh();
  await proxy.pull(`${UP}/${name}`);
  for (const status of [400, 403, 410, 412]) {
    front.on(/manifests/, refuses(status, 'blocked: 3 vulnerabilities'));
    t.match(await proxy.manifest(`${UP}/${name}`), { status, code: 'POLICY', text: /3 vulnerabilities/ });
  }
});

await t.test('with no copy, it is as patient as containerd, and a lasting 429 stays one', async (t) => {
  expectWarnings(t, answered(429));
  let refusals = 5;
  const limited = refuses(429, 'slow down');
  front.fault = (request, response, pass) => (refusals-- > 0 ? limited(request, response) : pass());
  t.equal((await proxy.manifest(`${UP}/${(await fresh()).name}`)).status, 200);
  front.fault = limited;
  t.match(await proxy.manifest(`${UP}/${(await fresh()).name}`), { status: 429, text: /slow down/ });
});

await t.test("what we can't read is relayed, but never under another digest", async (t) => {
  expectWarnings(t, answered(502));
  const payload = '{"schemaVersion":1,"name":"app"}';
  const format = { formatLength: payload.length - 1, formatTail: Buffer.from('}').toString('base64url') };
  const signed = `${payload.slice(0, -1)},"signatures":[{"protected":"${Buffer.from(JSON.stringify(format)).toString('base64url')}"}]}`;
  const hashed = (text) => `sha256:${createHash('sha256').update(text).digest('hex')}`;
  const large = JSON.stringify({ pad: 'x'.repeat(5e6) });
  const kinds = [
    ['application/vnd.docker.distribution.manifest.v1+prettyjws', signed, hashed(payload)],
    ['application/vnd.oci.artifact.manifest.v1+json', '{"blobs":[]}'],
    [MANIFEST, large],
  ];
  for (const [type, body, digest = hashed(body)] of kinds) {
    front.on(/manifests/, says(200, type, body, { 'docker-content-digest': digest }));
    for (const reference of [':odd', `@${digest}`]) {
      const answer = await proxy.manifest(`${UP}/app${reference}`);
      t.same(
        [answer.digest, answer.headers['content-type'], hashed(answer.body)],
        [digest, type, hashed(body)],
      );
    }
    t.not(
      await proxy.manifest(`${UP}/app@${hashed('other')}`).then(
        ({ status }) => status,
        () => 'broken off',
      ),
      200,
    );
  }
});

await t.test('a login of ours that is rejected blocks nobody, and is not tried on and on', async (t) => {
  expectWarnings(t, 'login-rejected');
  const open = await fresh({ repository: 'public' });
  for (const status of [400, 401, 403, 404, 500]) {
    const expired = { username: 'dev', password: `expired ${status}` };
    saveInHome('.docker/config.json', { auths: { [UP]: expired } });
    front.fault = rejecting(expired, status);
    const answers = await Promise.all(Array.from({ length: 20 }, () => proxy.manifest(`${UP}/${open.name}`)));
    t.same([...new Set(answers.map(({ source }) => source !== undefined && source !== 'offline'))], [true]);
    const tries = front.requests.filter(({ headers }) => headers.authorization === basic(expired)).length;
    t.ok(tries <= 2, `${tries} tries`);
  }
});

await t.test("Podman's logins count by path", async (t) => {
  expectWarnings(t, answered(401), 'no-credentials', 'login-rejected');
  front.fault = onlyForAlice;
  saveInHome('.docker/config.json', {});
  const auth = (login) => ({ auth: basic(login).slice(6) });
  saveInHome('.config/containers/auth.json', {
    auths: { [`${UP}/team`]: auth({ username: 'x', password: 'y' }), [`${UP}/team/a`]: auth(ALICE) },
  });
  const statusOf = async (repository) =>
    (await proxy.manifest(`${UP}/${(await fresh({ repository })).name}`)).status;
  t.same([await statusOf('team/a/app'), await statusOf('team/ab'), await statusOf('other')], [200, 401, 401]);
});

await t.test(
  "a registry that redirects to another gets that one's token, and the login stays at home",
  async (t) => {
    const other = await startRegistryStandIn(t, { auth: 'bearer' });
    const { digest } = await other.put('public/real:1', await image());
    const home = await startFaults(t, registry.url, { tls: true });
    home.fault = (request, response) =>
      request.headers.authorization
        ? response
            .writeHead(307, { location: other.url + request.url.replace('/alias/', '/public/real/') })
            .end()
        : challenges(request, response);
    const aliased = await startProxy(t, { registries: { [UP]: home.settings } });
    other.tokens.requests.length = 0;
    t.equal(
      (await aliased.pull(`${UP}/alias:1`, { headers: { authorization: basic(ALICE) } })).digest,
      digest,
    );
    t.same([...new Set(other.tokens.requests.map(({ username }) => username))], ['']);
  },
);

await t.test('an upstream may have a project path, for pulls, lists and pushes', async (t) => {
  const harbor = await startRegistryStandIn(t, { auth: 'bearer' });
  const { digest } = await harbor.put('hub/team/app:1', await image());
  const prefixed = await startFaults(t, harbor.url, { tls: true });
  prefixed.fault = (request, response, pass) => {
    if (!request.url.startsWith('/api/docker/')) return response.writeHead(404).end();
    request.url = request.url.slice('/api/docker'.length);
    pass();
  };
  const upstreams = {
    [UP]: `${harbor.url}/v2/hub`,
    'deep.registry.test': `${prefixed.url}/api/docker/v2/hub/`,
  };
  const other = await startProxy(t, {
    registries: Object.fromEntries(
      Object.entries(upstreams).map(([host, upstream]) => [host, { ...harbor.settings, upstream }]),
    ),
  });
  const headers = { authorization: basic(ALICE) };
  for (const host of Object.keys(upstreams))
    t.equal((await other.pull(`${host}/team/app:1`, { headers })).digest, digest);
  const made = await image();
  await push(
    (path, options) =>
      other.ask(`https://${UP}${path}`, { ...options, headers: { ...headers, ...options.headers } }),
    'team/app:2',
    made,
  );
  t.equal(await harbor.digestOf('hub/team/app:2'), made.digest);
  t.same((await other.ask(`https://${UP}/v2/team/app/tags/list`, { headers })).json.tags.sort(), ['1', '2']);
});

await t.test(
  'a registry that is always slow is not taken for a dead connection, and asked twice',
  async (t) => {
    const other = await startProxy(
      t,
      { registries: { [UP]: front.settings } },
      { timeouts: { silentConnection: 800 } },
    );
    const { name, config, layers } = await fresh();
    front.fault = (request, response, pass) => sleep(1200).then(() => pass());
    front.requests.length = 0;
    await other.manifest(`${UP}/${name}`);
    for (const { digest } of [config, layers[0]]) await other.blob(`${UP}/${name.split(':')[0]}`, digest);
    t.same([front.count(/^GET .*manifests/), front.count(/^GET .*blobs/)], [1, 2]);
  },
);

await t.test('connections that died in the pool are given up for a new one', async (t) => {
  const links = [];
  const link = createServer((socket) => {
    const onward = connect(front.port, '127.0.0.1').on('error', () => {});
    links.push(() => (socket.unpipe(onward), onward.destroy()));
    socket.pipe(onward).pipe(socket, { end: false });
  });
  const port = await listen(t, link);
  const FAR = 'far.registry.test';
  const other = await startProxy(
    t,
    { registries: { [FAR]: { ...front.settings, upstream: `https://127.0.0.1:${port}` } } },
    { timeouts: { silentConnection: 200 } },
  );
  await other.pull(`${FAR}/${(await fresh()).name}`);
  for (const cut of links.splice(0)) cut();
  const next = await fresh();
  t.equal((await other.pull(`${FAR}/${next.name}`)).digest, next.digest);
});

await t.test('a client that names other types gets what the registry would give it', async (t) => {
  const { name, digest } = await fresh();
  await proxy.pull(`${UP}/${name}`);
  const headers = { accept: 'application/vnd.docker.distribution.manifest.v2+json' };
  const converted = content(headers.accept, { converted: digest });
  front.on(/manifests/, (request, response, pass) =>
    request.headers.accept === headers.accept ? response.end(converted.bytes) : pass(),
  );
  t.same((await proxy.manifest(`${UP}/${name}`, { headers })).body, converted.bytes);
});
