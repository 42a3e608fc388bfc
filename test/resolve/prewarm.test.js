import '../rig/isolate.js';

import { join } from 'node:path';
import t from 'tap';

import { startDockerd } from '../rig/dockerd.js';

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
