// When a build is delivered, and what its clients see meanwhile. main-job.js has real daemons and nodes.
import t from 'tap';
import { DELIVERY, startDaemonFaults } from '../../rig/faults.js';
import { waitFor } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';
import { startDaemonStandIn } from '../../rig/stand-ins/daemon.js';
import { answered, expectWarnings } from '../../rig/warnings.js';
import { holdPush, PUSH } from './held-push.js';

const docker = await startDaemonStandIn(t);
const api = await startDaemonFaults(t, docker);
const registries = { 'docker.io': { upstream: 'none' }, 'dev.registry.test': { upstream: 'none' } };
const proxy = await startProxy(t, { docker: { host: api.url, prewarm: false }, registries });
const idOf = async (name) => (await proxy.pull(name)).json.config.digest;
t.afterEach(api.heal);

for (const transfer of ['push', 'export']) {
  await t.test(`each build arrives by ${transfer}, once, and leaves the daemon as it was`, async (t) => {
    const proxy = await startProxy(t, {
      docker: { host: docker.host, transfer, prewarm: false },
      registries,
    });
    for (const mark of ['A', 'B']) {
      const [id, before] = [await docker.build('app:dev', mark), await docker.listing()];
      for (const turn of ['first', 'second'])
        t.match(
          await proxy.pull('app:dev'),
          { source: 'local', json: { config: { digest: id } } },
          `${turn} pull of ${mark}`,
        );
      t.same(await docker.listing(), before);
    }
    t.same(
      proxy.events('delivery').map(({ method }) => method),
      [transfer, transfer],
    );
  });
}

await t.test('a tag that moves is noticed without events', async (t) => {
  api.on(/\/events/, () => {});
  const proxy = await startProxy(t, { docker: { host: api.url }, registries });
  for (const mark of ['announced', 'unannounced']) {
    const id = await docker.build('myapp:dev', mark);
    t.equal((await proxy.pull('myapp:dev')).json.config.digest, id);
  }
});

await t.test('with no upstream, the last build outlives its removal from the daemon', async (t) => {
  await docker.build('dev.registry.test/team/app:dev', 'removed');
  await proxy.pull('dev.registry.test/team/app:dev');
  await docker('rmi', 'dev.registry.test/team/app:dev');
  t.equal((await proxy.pull('dev.registry.test/team/app:dev')).source, 'local');
});

await t.test('a build that loses its tag during its push stays in the daemon', async (t) => {
  const earlier = await docker.build('race:dev', 'earlier');
  const held = holdPush(api);
  const slow = idOf('race:dev');
  await held.reached;
  const later = await docker.build('race:dev', 'later');
  held.open();
  t.same([await slow, await idOf('race:dev'), await docker.id(earlier)], [earlier, later, earlier]);
});

await t.test(
  'a push that outlasts the wait for headers is redirected, and its progress is logged',
  async (t) => {
    await docker.build('slow:dev', 'slow');
    const held = holdPush(api);
    const statuses = [];
    let url = 'https://registry-1.docker.io/v2/library/slow/manifests/dev';
    async function follow() {
      const { status, headers } = await proxy.ask(url, { method: 'HEAD' });
      statuses.push(status);
      url = new URL(headers.location ?? '', url).href;
    }
    await proxy.withTimeouts({ holdBeforeRedirect: 100, deliveryCheck: 100 }, async () => {
      await follow().then(follow);
      t.ok(
        await proxy.logged({ event: 'delivery-progress', image: 'docker.io/library/slow:dev' }),
        'progress is logged',
      );
    });
    held.open();
    await follow();
    t.same(statuses, [307, 307, 200]);
  },
);

await t.test('a failed push fails the pull with its cause, and the old image is not served', async (t) => {
  expectWarnings(t, answered(502), answered(504));
  await docker.build('fails:dev', 'old');
  await proxy.pull('fails:dev');
  const id = await docker.build('fails:dev', 'new');
  api.on(DELIVERY, (request, response) =>
    response.end('{"status":"Preparing"}\r\n{"errorDetail":{"message":"disk\\r\\nfull ✗"}}\r\n'),
  );
  t.match(await proxy.manifest('fails:dev'), {
    status: 502,
    json: { errors: [{ message: 'daemon push failed: disk\r\nfull ✗' }] },
  });
  api.on(DELIVERY, (request, response) => response.end('{"status":"Preparing"}\r\n'));
  t.match(await proxy.manifest('fails:dev'), {
    status: 502,
    reason: /daemon push failed: it ended without writing a manifest/,
  });
  api.on(/./, (request, response) => response.destroy());
  t.equal((await proxy.manifest('fails:dev')).status, 504, 'nor while the daemon is in trouble');
  api.heal();
  t.equal(await idOf('fails:dev'), id);
});

await t.test('twenty requests at once cause one push', async (t) => {
  await docker.build('crowd:dev', 'crowd');
  const before = api.count(PUSH);
  const answers = await Promise.all(Array.from({ length: 20 }, () => proxy.manifest('crowd:dev')));
  t.same(
    [...new Set(answers.map(({ status, digest }) => `${status} ${digest}`))],
    [`200 ${answers[0].digest}`],
  );
  t.equal(api.count(PUSH) - before, 1);
});

await t.test('a client that leaves does not cancel the push', async (t) => {
  const id = await docker.build('left:dev', 'left');
  const held = holdPush(api);
  const leaving = new AbortController();
  const request = proxy.manifest('left:dev', { signal: leaving.signal });
  await held.reached;
  leaving.abort();
  await t.rejects(request);
  held.open();
  await waitFor('the delivery', () => proxy.events('delivery').some((line) => line.id === id));
});

await t.test('only the daemon may write what is served as a local build', async (t) => {
  expectWarnings(t, answered(401));
  const headers = { authorization: `Basic ${Buffer.from('autoregistry:guess').toString('base64')}` };
  t.equal(
    (await proxy.direct('/v2/autoregistry-delivery/blobs/uploads/', { method: 'POST', headers })).status,
    401,
  );
  t.equal(
    (await proxy.direct('/v2/autoregistry-delivery/manifests/x', { method: 'PUT', body: '{}' })).status,
    401,
  );
});
