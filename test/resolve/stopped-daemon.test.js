// What a tag gives while the daemon is stopped must not be older than what the proxy knows it to have had.
import t from 'tap';
import { startDaemonFaults, startFaults } from '../rig/faults.js';
import { image } from '../rig/images.js';
import { waitFor } from '../rig/processes.js';
import { startProxy } from '../rig/proxy.js';
import { startDaemonStandIn } from '../rig/stand-ins/daemon.js';
import { startRegistryStandIn } from '../rig/stand-ins/registry.js';
import { answered, expectWarnings, fallback } from '../rig/warnings.js';

const UP = 'up.registry.test';
const upstream = await startRegistryStandIn(t);
expectWarnings(t, 'daemon-down', 'cache-bypassed', answered(502), answered(504), fallback('local'));

async function start(t, settings) {
  const docker = await startDaemonStandIn(t, { urls: { [UP]: upstream.url } });
  const api = await startDaemonFaults(t, docker);
  const all = {
    registries: { [UP]: upstream.settings },
    docker: { host: api.url, prewarm: false },
    ...settings,
  };
  const proxy = await startProxy(t, all);
  await waitFor('its events to be followed', () => api.count(/events\?filters/));
  async function stop() {
    api.shut();
    await proxy.logged('daemon-down');
  }
  return { docker, api, proxy, stop };
}

await t.test('a build that was never pulled hides the one before it', async (t) => {
  const { docker, proxy, stop } = await start(t);
  const names = ['rebuilt', 'retagged', 'back', 'same', 'pulled'].map((tag) => `${UP}/app:${tag}`);
  const [rebuilt, retagged, back, same, pulled] = names;
  const theirs = await upstream.put('app:pulled', await image());
  const ids = {};
  for (const name of names) {
    ids[name] = await docker.build(name, name);
    await proxy.pull(name);
  }
  await docker('tag', same, retagged);
  await proxy.logged({ event: 'tag-moved', id: await docker.build(back, 'for a moment') });
  await docker('tag', ids[back], back);
  await docker('tag', same, same);
  await docker('pull', pulled);
  const second = await docker.build(rebuilt, 'second');
  for (const id of [second, theirs.config.digest]) await proxy.logged({ event: 'tag-moved', id });
  await proxy.logged({ event: 'tag-moved', image: retagged, id: ids[same] });
  await waitFor(
    'the way back',
    () => proxy.events({ event: 'tag-moved', image: back }).at(-1).id === ids[back],
  );
  await stop();

  for (const round of ['at once', 'after a restart']) {
    for (const name of [rebuilt, retagged])
      t.match(await proxy.manifest(name), { status: 502, reason: /store lacks the last build/ }, round);
    for (const name of [back, same]) t.equal((await proxy.pull(name)).json.config.digest, ids[name]);
    t.equal((await proxy.pull(pulled)).digest, theirs.digest);
    await proxy.restart();
  }
});

await t.test('with the store failing too, upstream answers only for tags that had no build', async (t) => {
  const store = await startFaults(t, (await startRegistryStandIn(t)).url);
  const { docker, api, proxy, stop } = await start(t, { store: { registry: store.url } });
  const [built, other] = [`${UP}/app:built`, `${UP}/app:other`];
  await upstream.put('app:built', await image());
  const { digest } = await upstream.put('app:other', await image());
  await docker.build(built, 'mine');
  await proxy.pull(built);
  const fail = () => (store.fault = (request, response) => response.writeHead(500).end());

  fail();
  api.fault = (request, response) => response.writeHead(500).end('{}');
  t.equal((await proxy.manifest(built)).status, 504, 'a daemon that fails');
  await stop();
  t.equal((await proxy.manifest(built)).status, 502, 'a daemon that is stopped');
  t.equal((await proxy.pull(other)).digest, digest);

  store.heal();
  store.requests.length = 0;
  await proxy.restart();
  await waitFor('the builds to be listed', () => store.count(/local-tags\/manifests/));
  t.equal((await proxy.pull(built)).source, 'local');
  fail();
  t.equal((await proxy.manifest(built)).status, 502, 'a build from before the start');
});
