// When a build may leave this machine. publishing.js has real daemons, nodes and tools.
import t from 'tap';
import { image } from '../rig/images.js';
import { startProxy } from '../rig/proxy.js';
import { ACCEPT } from '../rig/registry.js';
import { startDaemonStandIn } from '../rig/stand-ins/daemon.js';
import { startRegistryStandIn } from '../rig/stand-ins/registry.js';
import { answered, expectWarnings, fallback } from '../rig/warnings.js';

const [backend, other] = [await startRegistryStandIn(t), await startRegistryStandIn(t)];
const [OUT, KEPT] = ['out.registry.test', 'kept.registry.test'];
const docker = await startDaemonStandIn(t, { urls: { [OUT]: backend.url, [KEPT]: other.url } });
const proxy = await startProxy(t, {
  docker: { host: docker.host },
  registries: {
    [OUT]: { ...backend.settings, pushTo: 'upstream', local: ['team/**'] },
    [KEPT]: other.settings,
  },
});
const asRuntime = { headers: { accept: ACCEPT, 'user-agent': 'containerd/2.1.0' } };
const writesTo = async (registry) => (await registry.requests()).filter((line) => !/^(GET|HEAD) /.test(line));

await t.test('without pushTo: upstream, a build is served and nothing is written upstream', async (t) => {
  await docker.build(`${KEPT}/app:1`, 'mine');
  t.equal((await proxy.pull(`${KEPT}/app:1`, asRuntime)).source, 'local');
  t.same(await writesTo(other), []);
});

await t.test('with it, only a listed repository is published', async (t) => {
  expectWarnings(t, answered(404));
  await docker.build(`${OUT}/private/app:1`, 'unlisted');
  t.equal((await proxy.manifest(`${OUT}/private/app:1`, asRuntime)).status, 404);
  t.same(await writesTo(backend), []);
});

await t.test('only a client that means to run a build has it published', async (t) => {
  const id = await docker.build(`${OUT}/team/guarded:1`, 'guarded');
  const others = [
    {},
    { accept: ACCEPT, 'user-agent': 'scanner/1.0' },
    { accept: ACCEPT, 'user-agent': 'buildkit/v0.25' },
    { accept: ACCEPT, 'user-agent': 'Mozilla/5.0' },
    { accept: ACCEPT, 'sec-fetch-site': 'cross-site' },
    { accept: ACCEPT, origin: 'https://other.test' },
  ];
  for (const headers of others)
    t.equal(
      (await proxy.manifest(`${OUT}/team/guarded:1`, { headers })).status,
      404,
      JSON.stringify(headers),
    );
  t.same(await writesTo(backend), []);
  const { digest, json } = await proxy.pull(`${OUT}/team/guarded:1`, asRuntime);
  t.same([json.config.digest, digest], [id, await backend.digestOf('team/guarded:1')]);
});

await t.test('an image that was pulled and renamed is served, and not published', async (t) => {
  expectWarnings(t, fallback('local'));
  await other.put('theirs:1', await image());
  await docker('pull', `${KEPT}/theirs:1`);
  await docker('tag', `${KEPT}/theirs:1`, `${OUT}/team/renamed:1`);
  t.equal((await proxy.pull(`${OUT}/team/renamed:1`, asRuntime)).source, 'local');
  t.equal(await backend.digestOf('team/renamed:1'), undefined);
});
