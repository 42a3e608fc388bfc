import '../../rig/isolate.js';
import { once } from 'node:events';
import { connect } from 'node:net';
import t from 'tap';
import { image } from '../../rig/images.js';
import { run, waitFor } from '../../rig/processes.js';
import { CLI, startProxy } from '../../rig/proxy.js';
import { startRegistry } from '../../rig/registry.js';
import { answered, expectWarnings } from '../../rig/warnings.js';

const UP = 'up.registry.test';
const registry = await startRegistry(t);
await registry.put('app:1', await image());
const registries = { [UP]: registry.settings };
const head = 'HTTP/1.1\r\nHost: localhost\r\n';

await t.test('a shortage of descriptors at the first use of each part does no lasting harm', async (t) => {
  expectWarnings(t, answered(500), answered(502), 'cache-bypassed');
  const tight = await startProxy(t, { registries }, { command: CLI });
  await tight.restart();
  await run(['prlimit', '--pid', String(tight.process.child.pid), '--nofile=60:60']);
  const sockets = Array.from({ length: 80 }, () =>
    connect(tight.port, '127.0.0.1')
      .on('error', () => {})
      .resume(),
  );
  await Promise.any(sockets.map((socket) => once(socket, 'close')));
  const firsts = [`GET /v2/app/manifests/1?ns=${UP}`, 'GET /metrics', `CONNECT ${UP}:443`, 'GET /'];
  await Promise.all(
    firsts.map((line, at) => (sockets[at].write(`${line} ${head}\r\n`), once(sockets[at], 'data'))),
  );
  for (const socket of sockets) socket.destroy();
  await waitFor(
    'recovery',
    async () => (await tight.pull(`${UP}/app:1`)) && (await tight.direct('/metrics')).status === 200,
  );
  t.equal((await tight.pull(`${UP}/app:1`)).source, 'cache');
});
