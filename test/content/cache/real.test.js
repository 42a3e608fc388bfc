// The cache, as real runtimes and tools use it.
import '../../rig/isolate.js';
import t from 'tap';
import { tools } from '../../rig/clients.js';
import { startNode } from '../../rig/containerd.js';
import { startDockerd } from '../../rig/dockerd.js';
import { startFaults } from '../../rig/faults.js';
import { image, index, layer } from '../../rig/images.js';
import { folder } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';
import { startRegistry } from '../../rig/registry.js';
import { expectWarnings, fallback } from '../../rig/warnings.js';

const registry = await startRegistry(t);
const front = await startFaults(t, registry.url, { tls: true });
const UP = 'up.registry.test';
const registries = { [UP]: front.settings };
const proxy = await startProxy(t, { registries });
const downloadsOf = ({ digest }) => front.count(new RegExp(`^GET .*/blobs/${digest}`));
t.afterEach(front.heal);

await t.test('a recreated node downloads nothing twice, and only its own platform', async (t) => {
  const [amd, arm] = [await image([50_000]), await image([50_000], { architecture: 'arm64' })];
  const multi = await registry.put('multi:1', index([arm, amd]));
  for (const set of ['old', 'new']) await (await startNode(t, set, { proxy })).pull(`${UP}/multi:1`);
  t.same([...amd.blobs, ...arm.blobs].map(downloadsOf), [1, 1, 0, 0]);
  t.equal(front.count(new RegExp(arm.digest)), 0);
  t.same((await proxy.manifest(`${UP}/multi:1`)).body, multi.bytes);
  t.same(
    proxy
      .events('pull')
      .map(({ source }) => source)
      .slice(0, 2),
    ['upstream', 'cache'],
    'one log line a pull',
  );
});

await t.test(
  'with upstream gone, real clients pull, also an image whose shared layer was fetched for another',
  async (t) => {
    expectWarnings(t, fallback('offline'));
    await registry.put('public/app:1', await image());
    await proxy.pull(`${UP}/public/app:1`);
    const base = await layer(50_000);
    for (const name of ['first', 'second']) await registry.put(`public/${name}:1`, await image([base, 1000]));
    const online = await startNode(t, 'old', { proxy });
    for (const name of ['first', 'second']) await online.pull(`${UP}/public/${name}:1`);
    t.equal(front.count(new RegExp(`second/blobs/${base.digest}`)), 0);
    front.shut();
    await proxy.restart();
    await t.resolves((await startNode(t, 'new', { proxy })).pull(`${UP}/public/second:1`));
    const docker = await startDockerd(t, 'old', {
      env: { HTTPS_PROXY: proxy.url, SSL_CERT_FILE: proxy.caFile },
    });
    await t.resolves(docker('pull', `${UP}/public/app:1`), 'docker, which pings first');
    await t.resolves(tools(proxy).skopeo('copy', `docker://${UP}/public/app:1`, `dir:${folder()}`));
  },
);
