import t from 'tap';
import { tunnel } from '../../rig/http.js';
import { push } from '../../rig/images.js';
import { startProxy } from '../../rig/proxy.js';
import { startDaemonStandIn } from '../../rig/stand-ins/daemon.js';
import { startRegistryStandIn } from '../../rig/stand-ins/registry.js';
import { answered, expectWarnings } from '../../rig/warnings.js';
import { as, CI, DEV, startTeam } from './team.js';

const upstream = await startRegistryStandIn(t, { tls: true });
const UP = 'up.registry.test';
const { open, secret, users, site } = await startTeam(t, upstream);
const access = {
  users,
  repositories: { ci: [`${UP}/open/**`, 'dev.registry.test/ci/**'] },
  tunnel: { allow: ['127.0.0.1', 'localhost'], deny: ['*:22'] },
};
const docker = await startDaemonStandIn(t);
const registries = { [UP]: upstream.settings, 'dev.registry.test': { upstream: 'none' } };
const proxy = await startProxy(t, { docker: { host: docker.host }, registries, access });

await t.test('pulls and pushes are on record, with their user and no password', async (t) => {
  await docker.build('dev.registry.test/app:1', 'built');
  for (const name of ['dev.registry.test/app:1', `${UP}/secret/app:1`])
    await proxy.pull(name, { login: DEV });
  await push(
    (path, options) => proxy.ask(`https://dev.registry.test${path}`, { ...options, login: DEV }),
    'private:1',
    secret,
  );
  t.match(proxy.events('pull'), [
    { user: 'dev', source: 'local' },
    { user: 'dev', source: 'upstream' },
  ]);
  t.match(await proxy.logged('push'), {
    user: 'dev',
    client: '127.0.0.1',
    image: 'dev.registry.test/private:1',
    digest: secret.digest,
  });
  t.notMatch(proxy.log(), 'wörd');
});

await t.test('every door wants a login, except the probes and the CA', async (t) => {
  expectWarnings(t, answered(401), answered(407));
  for (const login of [
    undefined,
    { ...DEV, password: 'wrong' },
    { username: 'nobody', password: DEV.password },
  ]) {
    t.match(await tunnel(proxy.port, `${UP}:443`, { login }), {
      status: 407,
      headers: { 'proxy-authenticate': /^Basic/ },
    });
    t.equal((await proxy.ask(`http://127.0.0.1:${site}/`, { login })).status, 407);
    for (const path of [
      '/',
      '/api/status',
      '/metrics',
      '/v2/',
      `/v2/open/app/manifests/1?ns=${UP}`,
      '/v2/_autoregistry/token',
    ]) {
      t.match(
        await proxy.direct(path, login && as(login)),
        { status: 401, headers: { 'www-authenticate': /^Basic/ } },
        path,
      );
    }
  }
  for (const path of ['/healthz', '/readyz', '/ca.crt']) t.equal((await proxy.direct(path)).status, 200);
  t.equal((await proxy.direct(`/v2/open/app/manifests/1?ns=${UP}`, as(DEV))).digest, open.digest);
  t.equal(
    (await proxy.direct(`/v2/autoregistry-delivery/x/manifests/1?ns=${UP}`)).status,
    401,
    "a name below the daemon's is no way in",
  );
});

await t.test('a repository that a user may not pull is closed by every way', async (t) => {
  expectWarnings(t, answered(403));
  const ci = { login: CI };
  const [{ digest }] = secret.layers;
  t.equal((await proxy.pull(`${UP}/open/app:1`, ci)).digest, open.digest);
  t.equal((await proxy.manifest(`${UP}/secret/app@${secret.digest}`, ci)).status, 403);
  t.match(await proxy.logged(answered(403, { user: 'ci' })), {
    event: 'refusal',
    user: 'ci',
    client: '127.0.0.1',
    digest: secret.digest,
  });
  t.equal((await proxy.blob(`${UP}/secret/app`, digest, ci)).status, 403);
  t.equal((await proxy.direct(`/v2/secret/app/manifests/1?ns=${UP}`, as(CI))).status, 403);
  for (const [host, path, from] of [
    [UP, 'open/app', 'secret/app'],
    ['dev.registry.test', 'ci/app', 'private'],
  ]) {
    t.equal(
      (
        await proxy.ask(`https://${host}/v2/${path}/blobs/uploads/?mount=${digest}&fr%6fm=${from}`, {
          ...ci,
          method: 'POST',
        })
      ).status,
      202,
      'no mount',
    );
    t.equal((await proxy.blob(`${host}/${path}`, digest, ci)).status, 404);
  }
  const spellings = [
    '//v2/secret/app/manifests/1',
    '/v2/open/../secret/app/manifests/1',
    '/%76%32/secret/app/manifests/1',
    '/v2/_catalog',
    '/v2/open/app/blobs/uploads/..\\..\\..\\..\\secret\\app\\tags\\list',
  ];
  for (const path of spellings)
    t.match(String((await proxy.ask(`https://${UP}/`, { ...ci, path })).status), /^40[03]$/, path);
  for (const host of ['127.0.0.1', 'localhost']) {
    t.match(
      await tunnel(proxy.port, `${host}:${upstream.port}`, ci),
      { status: 403, reason: /a way around/ },
      host,
    );
    t.equal((await tunnel(proxy.port, `${host}:${upstream.port}`, { login: DEV })).status, 200);
  }
  t.equal((await proxy.ask(`https://UP.registry.test./v2/secret/app/manifests/1`, ci)).status, 403);
  t.notMatch((await proxy.direct('/api/status', as(CI))).text, /secret|private|dev.registry.test\/app/);
  t.same((await proxy.ask('https://dev.registry.test/v2/_catalog', ci)).json.repositories, []);
});

await t.test('access.tunnel decides where tunnels and forwards may go', async (t) => {
  expectWarnings(t, answered(403));
  t.equal((await proxy.ask(`http://localhost:${site}/`, { login: CI })).text, 'site');
  for (const target of [`other.test:${site}`, 'localhost:22']) {
    t.match(await tunnel(proxy.port, target, { login: DEV }), {
      status: 403,
      reason: /access.tunnel does not allow/,
    });
    t.equal((await proxy.ask(`http://${target}/`, { login: DEV })).status, 403);
  }
});
