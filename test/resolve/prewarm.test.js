import t from 'tap';
import { startDaemonFaults } from '../rig/faults.js';
import { gate, waitFor } from '../rig/processes.js';
import { startProxy } from '../rig/proxy.js';
import { startDaemonStandIn } from '../rig/stand-ins/daemon.js';

const docker = await startDaemonStandIn(t);
const api = await startDaemonFaults(t, docker);
const settings = { docker: { host: api.url }, registries: { 'docker.io': { upstream: 'none' } } };

await t.test(
  'a rebuild is delivered ahead, but not a superseded one, nor one that nobody has pulled',
  async (t) => {
    const proxy = await startProxy(t, settings);
    const delivered = () => proxy.events('delivery').map(({ id }) => id);
    await proxy.logged('daemon-found');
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
