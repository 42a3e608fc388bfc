import '../../rig/isolate.js';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import t from 'tap';
import { startNode } from '../../rig/containerd.js';
import { startDockerd } from '../../rig/dockerd.js';
import { SETS } from '../../rig/engines.js';
import { ask, tunnel } from '../../rig/http.js';
import { push } from '../../rig/images.js';
import { addNames } from '../../rig/network.js';
import { testPki } from '../../rig/pki.js';
import { file, run, waitFor } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';
import { htpasswd, startRegistry } from '../../rig/registry.js';
import { answered, expectWarnings } from '../../rig/warnings.js';
import { as, CI, DEV, startTeam } from './team.js';

const proxyUrl = (base, { username, password }) =>
  base.replace('//', `//${username}:${encodeURIComponent(password)}@`);

addNames('127.0.0.1', 'up.registry.test', 'gw.corp.test');
const docker = await startDockerd(t, 'old');
const upstream = await startRegistry(t, { tls: true });
const UP = `up.registry.test:${upstream.port}`;
const { open, secret, users, site } = await startTeam(t, upstream);
const access = {
  users,
  hostnames: ['gw.corp.test'],
  repositories: { ci: [`${UP}/open/**`, 'dev.registry.test/ci/**'] },
  tunnel: { allow: ['127.0.0.1', '*.test'], deny: ['*:22'] },
};
const registries = { [UP]: { caFile: upstream.settings.caFile }, 'dev.registry.test': { upstream: 'none' } };
const proxy = await startProxy(t, { docker: { host: docker.host }, registries, access });

await t.test(
  'nodes log in through the proxy URL, the daemon still delivers, and it is all on record',
  async (t) => {
    await docker.build('dev.registry.test/app:1', 'built');
    for (const set of SETS) {
      const node = await startNode(t, set, { proxy: { ...proxy, url: proxyUrl(proxy.url, DEV) } });
      await node.pull(`${UP}/secret/app:1`);
      t.equal(await node.pullAndRun('dev.registry.test/app:1'), 'built');
    }
    t.match(proxy.events('pull').at(-2), {
      user: 'dev',
      client: '127.0.0.1',
      image: `${UP}/secret/app:1`,
      digest: secret.digest,
    });
    t.equal((await tunnel(proxy.port, `127.0.0.1:${site}`, { login: DEV })).status, 200);
  },
);

await t.test('wrong logins are limited and starve nobody, and the file is reread', async (t) => {
  expectWarnings(t, answered(401), answered(429));
  const slow = { username: 'slow', password: 'costly' };
  const fresh = { username: 'fresh', password: 'new here' };
  writeFileSync(users, htpasswd([DEV, fresh]) + htpasswd([slow], 12));
  const statusOf = async (login, localAddress) =>
    (await proxy.direct('/v2/', { ...as(login), localAddress })).status;
  t.equal(await statusOf(CI), 401, 'a removed user is out');
  const flood = Promise.all(
    Array.from({ length: 60 }, (_, index) => statusOf({ ...slow, password: `guess ${index}` }, '127.0.0.2')),
  );
  await proxy.logged(answered(429));
  t.same(await Promise.race([flood, Promise.all([statusOf(DEV, '127.0.0.2'), statusOf(fresh)])]), [200, 200]);
  t.equal((await flood).filter((status) => status === 401).length, 5);
  t.same([await statusOf(slow, '127.0.0.2'), await statusOf(slow)], [429, 200]);
  t.equal(await statusOf(slow, '127.0.0.2'), 200, 'a right login is remembered, and needs no check');
  writeFileSync(users, 'dev:$apr1$md5\n');
  t.equal(await statusOf(DEV), 200);
  t.match(
    (await proxy.logged('users-failure')).msg,
    /:1: expected NAME:BCRYPT-HASH.*the users from before still apply/,
  );
  writeFileSync(users, htpasswd([DEV, CI]));
});

await t.test('metrics count what happened, under labels that no client chooses', async (t) => {
  const { text } = await proxy.direct('/metrics', as(DEV));
  const expected = [
    /pulls_total{source="local"} 2/,
    /served_bytes_total{source="upstream"} [1-9]/,
    /delivery_seconds_count{method="push"} 1/,
    /refusals_total{status="429"} 56/,
    /tunnels_total 1/,
    /daemon_up 1/,
  ];
  for (const line of expected) t.match(text, line);
  const records = Number(/^autoregistry_store_bytes (\d+)$/m.exec(text)[1]) - proxy.storedBytes();
  t.ok(records > 0 && records % 4096 === 0, 'the size is that of the blobs, and a block for each record');
  t.notMatch(text, /secret|127\.0/);
});

await t.test('past the limit, a connection is refused at once', async (t) => {
  const sockets = [];
  while (sockets.length < 4096) {
    const batch = Array.from({ length: 128 }, () => connect(proxy.port, '127.0.0.1').on('error', () => {}));
    sockets.push(...batch);
    await Promise.all(batch.map((socket) => once(socket, 'connect')));
  }
  t.match(await text(connect(proxy.port, '127.0.0.1')), /^HTTP\/1.1 503 over the limit of 4096 connections/);
  for (const socket of sockets) socket.destroy();
  await waitFor('room', async () => (await proxy.direct('/healthz')).status === 200);
});

await t.test('the listener speaks TLS, with its own certificate or a given one', async (t) => {
  const { ca, server } = await testPki();
  for (const [tls, trusted] of [
    [true, proxy.ca],
    [{ certFile: server.certFile, keyFile: server.keyFile }, ca.cert],
  ]) {
    await proxy.restart({ tls });
    const url = `https://gw.corp.test:${proxy.port}`;
    t.equal((await ask(`${url}/v2/`, { ca: trusted, ...as(DEV) })).status, 200);
    t.match(
      await proxy.direct('/v2/', as(DEV)),
      { status: 400, text: 'this port speaks TLS' },
      'and nothing else',
    );
    await docker.build('dev.registry.test/app:1', `tls ${Boolean(tls.certFile)}`);
    const node = await startNode(t, 'new', {
      proxy: { url: proxyUrl(url, DEV), caFile: file(proxy.ca + trusted) },
    });
    t.equal(await node.pullAndRun('dev.registry.test/app:1'), `tls ${Boolean(tls.certFile)}`);
    t.equal(
      await run([
        'curl',
        '-sp',
        '--noproxy',
        '',
        '--proxy-cacert',
        file(trusted),
        '-x',
        proxyUrl(url, DEV),
        `http://127.0.0.1:${site}/`,
      ]),
      'site',
    );
  }
});

await t.test("containerd enforces the CA's name constraints", async (t) => {
  expectWarnings(t, 'distrust');
  const hosted = { upstream: 'none' };
  const limited = await startProxy(t, {
    ca: { nameConstraints: true },
    registries: { 'inside.registry.test': hosted },
  });
  await limited.restart({ registries: { 'inside.registry.test': hosted, 'outside.registry.test': hosted } });
  t.match((await limited.logged('ca-constraints')).msg, /name constraints rule out outside.registry.test/);
  await push((path, options) => limited.ask(`https://inside.registry.test${path}`, options), 'app:1', open);
  for (const set of SETS) {
    const node = await startNode(t, set, { proxy: limited });
    await t.resolves(node.pull('inside.registry.test/app:1'));
    await t.rejects(node.pull('outside.registry.test/app:1'), /not authorized to sign for this name/);
  }
});
