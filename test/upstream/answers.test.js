import '../rig/isolate.js';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import t from 'tap';
import { startNode } from '../rig/containerd.js';
import { startDockerd } from '../rig/dockerd.js';
import { startFaults } from '../rig/faults.js';
import { basic, tunnel } from '../rig/http.js';
import { content, image, MANIFEST, push } from '../rig/images.js';
import { addNames } from '../rig/network.js';
import { folder, listen, run, sleep } from '../rig/processes.js';
import { startProxy } from '../rig/proxy.js';
import { ALICE, startRegistry } from '../rig/registry.js';
import { expectWarnings } from '../rig/warnings.js';

const registry = await startRegistry(t);
const [front, mirror] = [
  await startFaults(t, registry.url, { tls: true }),
  await startFaults(t, registry.url, { tls: true }),
];
const UP = 'up.registry.test';
const helpers = folder({
  'docker-credential-slow': `#!/bin/sh\nsleep 4\necho '${JSON.stringify({ Username: ALICE.username, Secret: ALICE.password })}'\n`,
});
const registries = {
  [UP]: front.settings,
  'list.registry.test': { ...front.settings, upstream: [mirror.url, front.url] },
};
const proxy = await startProxy(t, { registries }, { env: { PATH: `${helpers}:${process.env.PATH}` } });
const node = await startNode(t, 'new', { proxy });
t.afterEach(() => [front, mirror].forEach((server) => server.heal()));

let count = 0;
const fresh = async (repository = 'app') => {
  const name = `${repository}:${++count}`;
  return { ...(await registry.put(name, await image())), name };
};
const says = (status, type, body, headers) => (request, response) =>
  response.writeHead(status, { 'content-type': type, ...headers }).end(body);
const refuses = (status, message, headers) =>
  says(status, 'application/json', JSON.stringify({ errors: [{ code: 'POLICY', message }] }), headers);
const challenges = refuses(401, 'log in', { 'www-authenticate': 'Basic realm="up"' });
function writeJson(path, value) {
  mkdirSync(join(proxy.home, path, '..'), { recursive: true });
  writeFileSync(join(proxy.home, path), JSON.stringify(value));
}

await t.test("only a registry's answer is believed, or changes the cache", async (t) => {
  expectWarnings(t, /not as a registry/, /sent a bad/, /serving the offline copy/);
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
    await proxy.configure({
      registries: {
        ...registries,
        'list.registry.test': { ...registries['list.registry.test'], local: [`r${count}`] },
      },
    });
    const next = await fresh();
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
  expectWarnings(t, /blocked: /);
  const { name } = await fresh();
  await proxy.pull(`${UP}/${name}`);
  for (const status of [400, 403, 410, 412]) {
    front.on(/manifests/, refuses(status, 'blocked: 3 vulnerabilities'));
    t.match(await proxy.manifest(`${UP}/${name}`), { status, code: 'POLICY', text: /3 vulnerabilities/ });
  }
  await t.rejects(node.pull(`${UP}/${name}`), /412 blocked: 3 vulnerabilities/);
});

await t.test('with no copy, it is as patient as containerd, and a lasting 429 stays one', async (t) => {
  expectWarnings(t, /rate limit/);
  let refusals = 5;
  const limited = refuses(429, 'slow down');
  front.fault = (request, response, pass) => (refusals-- > 0 ? limited(request, response) : pass());
  t.equal((await proxy.manifest(`${UP}/${(await fresh()).name}`)).status, 200);
  front.fault = limited;
  t.match(await proxy.manifest(`${UP}/${(await fresh()).name}`), { status: 429, text: /slow down/ });
  const { name } = await fresh();
  front.on(/^HEAD/, (request, response, pass) => sleep(22_000).then(() => pass()));
  await t.resolves(node.pull(`${UP}/${name}`), 'an answer that takes longer than our redirect');
  t.ok(front.count(new RegExp(`^HEAD .*/manifests/${count}$`)) <= 2, 'is not asked for anew after it');
});

await t.test("what we can't read is relayed, but never under another digest", async (t) => {
  expectWarnings(t, /another digest/, /sent a bad/);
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
  expectWarnings(t, /rejects the proxy's login/);
  const [open, closed] = [await fresh('public'), await fresh('private')];
  for (const status of [400, 401, 403, 404, 500]) {
    const expired = { username: 'dev', password: `expired ${status}` };
    writeJson('.docker/config.json', { auths: { [UP]: expired } });
    front.fault = (request, response, pass) => {
      const { authorization } = request.headers;
      if (authorization === basic(expired)) return refuses(status, 'expired')(request, response);
      return authorization === basic(ALICE) || request.url.includes('/public/')
        ? pass()
        : challenges(request, response);
    };
    await t.resolves(node.pull(`${UP}/${closed.name}`, ALICE), `a pull secret, after ${status}`);
    const answers = await Promise.all(Array.from({ length: 20 }, () => proxy.manifest(`${UP}/${open.name}`)));
    t.same([...new Set(answers.map(({ source }) => source !== undefined && source !== 'offline'))], [true]);
    const tries = front.requests.filter(({ headers }) => headers.authorization === basic(expired)).length;
    t.ok(tries <= 2, `${tries} tries`);
  }
});

await t.test("a helper that prompts is waited for, and Podman's logins count by path", async (t) => {
  expectWarnings(t, /needs a docker login/, /no credentials for/, /rejects the proxy's login/);
  front.fault = (request, response, pass) =>
    request.headers.authorization === basic(ALICE) ? pass() : challenges(request, response);
  writeJson('.docker/config.json', { credsStore: 'slow' });
  await t.resolves(node.pull(`${UP}/${(await fresh('private')).name}`));
  writeJson('.docker/config.json', {});
  const auth = (login) => ({ auth: basic(login).slice(6) });
  writeJson('.config/containers/auth.json', {
    auths: { [`${UP}/team`]: auth({ username: 'x', password: 'y' }), [`${UP}/team/a`]: auth(ALICE) },
  });
  const statusOf = async (repository) =>
    (await proxy.manifest(`${UP}/${(await fresh(repository)).name}`)).status;
  t.same([await statusOf('team/a/app'), await statusOf('team/ab'), await statusOf('other')], [200, 401, 401]);
});

await t.test(
  "a registry that redirects to another gets that one's token, and the login stays at home",
  async (t) => {
    const other = await startRegistry(t, { auth: 'bearer' });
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
  const harbor = await startRegistry(t, { auth: 'bearer' });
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
    const other = await startProxy(t, { registries: { [UP]: front.settings } });
    const { name, config, layers } = await fresh();
    front.fault = (request, response, pass) => sleep(1500).then(() => pass());
    front.requests.length = 0;
    await other.manifest(`${UP}/${name}`);
    for (const { digest } of [config, layers[0]]) await other.blob(`${UP}/${name.split(':')[0]}`, digest);
    t.same([front.count(/^GET .*manifests/), front.count(/^GET .*blobs/)], [1, 2]);
  },
);

await t.test('connections that died in the pool, and a dead address family beside a slow one', async (t) => {
  const links = [];
  const link = createServer((socket) => {
    const onward = connect(front.port, '127.0.0.1').on('error', () => {});
    links.push(() => (socket.unpipe(onward), onward.destroy()));
    socket.pipe(onward).pipe(socket, { end: false });
  });
  const port = await listen(t, link);
  addNames('127.0.0.1', 'far.registry.test');
  addNames('2001:db8::1', 'far.registry.test');
  const FAR = `far.registry.test:${port}`;
  const other = await startProxy(t, { registries: { [FAR]: { caFile: front.settings.caFile } } });
  await other.pull(`${FAR}/${(await fresh()).name}`);
  for (const cut of links.splice(0)) cut();
  const next = await fresh();
  t.equal((await other.pull(`${FAR}/${next.name}`)).digest, next.digest);

  // Each connection loses its first packet, which the kernel sends again after a second.
  const rules = `table inet slow { chain in { type filter hook input priority 0; tcp dport { ${port}, ${front.port} } tcp flags syn ct mark 0 ct mark set 1 drop; }; }`;
  await run(['nft', '-f', '-'], { input: rules });
  t.teardown(() => run(['nft', 'flush', 'ruleset']));
  await other.restart();
  t.equal((await other.manifest(`${FAR}/${(await fresh()).name}`)).status, 200);
  const { status, socket } = await tunnel(other.port, `far.registry.test:${front.port}`);
  t.equal(status, 200, 'a tunnel too');
  await once(socket.destroy(), 'close');
});

await t.test("the port is a mirror for dockerd, and the daemon's own mirrors are used", async (t) => {
  expectWarnings(t, /manifest unknown/);
  const hub = await startProxy(t, {
    listen: ':3128',
    registries: { 'docker.io': front.settings, 'localhost:3128': { upstream: 'none' } },
  });
  const [official, team, own] = [
    await registry.put('library/base:1', await image()),
    await registry.put('team/app:1', await image()),
    await image(),
  ];
  await registry.put('team/own:2', await image());
  await push((path, options) => hub.direct(path, options), 'team/own:1', own);
  const docker = await startDockerd(t, 'old', { args: [`--registry-mirror=${hub.url}`] });
  for (const [name, { config }] of [
    ['base:1', official],
    ['team/app:1', team],
    ['localhost:3128/team/own:1', own],
  ]) {
    await docker('pull', name);
    t.equal(await docker.id(name), config.digest, name);
  }
  for (const name of ['localhost:3128/team/app:1', '127.0.0.1:3128/team/own:2'])
    await t.rejects(docker('pull', name), /unknown|not found/, name);

  const second = await startDockerd(t, 'old', {
    args: ['--registry-mirror=http://127.0.0.1:3129', `--registry-mirror=${registry.url}`],
  });
  const behind = await startProxy(t, { listen: ':3129', docker: { host: second.host } });
  t.equal((await behind.pull('base:1')).digest, official.digest, 'but not the proxy itself');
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
