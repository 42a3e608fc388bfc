import '../rig/isolate.js';
import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import t from 'tap';
import { startNode } from '../rig/containerd.js';
import { startDockerd } from '../rig/dockerd.js';
import { SETS } from '../rig/engines.js';
import { startFaults } from '../rig/faults.js';
import { folder, gate, waitFor } from '../rig/processes.js';
import { startProxy } from '../rig/proxy.js';

const docker = await startDockerd(t, 'old');
const api = await startFaults(t, docker.socket, { socket: join(folder(), 'api.sock') });
const settings = { docker: { host: api.url }, registries: { 'docker.io': { upstream: 'none' } } };

await t.test(
  'a rebuild is delivered ahead, but not a superseded one, nor one that nobody has pulled',
  async (t) => {
    const proxy = await startProxy(t, settings);
    const delivered = () => proxy.events('delivery').map(({ id }) => id);
    await proxy.logged(/^using Docker/);
    await docker.build('unwanted:dev', 'never pulled');
    const first = await docker.build('app:dev', 'first');
    await proxy.pull('app:dev');

    const [reached, held] = [gate(), gate()];
    api.on(/\/push/, (request, response, pass) => (reached.open(), held.then(() => pass())));
    const second = await docker.build('app:dev', 'second');
    await reached;
    await docker.build('app:dev', 'superseded');
    const last = await docker.build('app:dev', 'last');
    held.open();
    await waitFor('the last build', () => delivered().includes(last));
    t.equal((await proxy.pull('app:dev')).json.config.digest, last);
    t.same(delivered(), [first, second, last]);
    api.heal();
  },
);

await t.test(
  'a large image is exported first, edits are then pushed, and nodes fetch the base once',
  async (t) => {
    const proxy = await startProxy(t, settings);
    const nodes = await Promise.all(SETS.map((set) => startNode(t, set, { proxy })));
    const base = { files: { noise: randomBytes(25e6) }, steps: 'COPY noise /noise' };
    const methods = () => proxy.events('delivery').map(({ method }) => method);
    const servedBytes = async () =>
      Number(/served_bytes_total{source="local"} (\d+)/.exec((await proxy.direct('/metrics')).text)[1]);
    await docker.build('large:dev', 'A', base);
    const listing = await docker.listing();
    const { digest } = await proxy.manifest('large:dev');
    for (const node of nodes) t.equal(await node.pullAndRun('large:dev'), 'A');
    await waitFor('the warm-up', () => methods().length === 2);
    t.equal((await proxy.manifest('large:dev')).digest, digest, 'the warm-up does not change the digest');
    t.same(await docker.listing(), listing);

    const before = await servedBytes();
    await docker.build('large:dev', 'B', base);
    for (const node of nodes) t.equal(await node.pullAndRun('large:dev'), 'B');
    t.same(methods(), ['export', 'push', 'push']);
    t.ok((await servedBytes()) - before < 100_000);
  },
);
