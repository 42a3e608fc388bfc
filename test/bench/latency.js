import assert from 'node:assert/strict';
import { once } from 'node:events';
import { Agent, request } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { startDockerd } from '../rig/dockerd.js';
import { cleanEnv } from '../rig/environment.js';
import { startFaults } from '../rig/faults.js';
import { ask } from '../rig/http.js';
import { image } from '../rig/images.js';
import { otherHost } from '../rig/network.js';
import { folder, freePort, run, sleep, start } from '../rig/processes.js';
import { CLI } from '../rig/proxy.js';
import { startRegistry } from '../rig/registry.js';
import { answered, expectWarnings, fallback } from '../rig/warnings.js';
import { ENGINES } from './edit-loop.js';
import { startMeasured } from './fixtures.js';
import { alternate, milliseconds, reportDifference, reportValue } from './report.js';

const registries = { 'dev.registry.test': { upstream: 'none' } };

export async function unchangedTag(t, set) {
  const docker = await startDockerd(t, set);
  const proxy = await startMeasured(t, { docker: { host: docker.host }, registries });
  await docker.build('dev.registry.test/app:dev', 'unchanged');
  const agent = new Agent({ keepAlive: true });
  t.teardown(() => agent.destroy());
  const timed = (options) => () =>
    milliseconds(async () => {
      const [response] = await once(request({ agent, ...options }).end(), 'response');
      assert.equal(response.statusCode, 200);
      await buffer(response);
    });
  const times = await alternate(
    300,
    {
      ours: timed({
        host: '127.0.0.1',
        port: proxy.port,
        method: 'HEAD',
        path: '/v2/app/manifests/dev?ns=dev.registry.test',
        headers: { connection: 'keep-alive' },
      }),
      inspect: timed({ socketPath: docker.socket, path: '/images/dev.registry.test/app:dev/json' }),
    },
    { warmUp: 20 },
  );
  reportDifference(
    `An unchanged local tag, ${ENGINES[set]}`,
    times.ours,
    "the daemon's inspect",
    times.inspect,
    { atMost: 2 },
  );
}

/** From starting the process to its first answer at a path. */
export async function timeToAnswer(args, path, env = {}, cli = CLI) {
  const port = await freePort();
  const home = folder();
  let serve;
  const time = await milliseconds(async () => {
    serve = start([...cli, 'serve', '--listen', `127.0.0.1:${port}`, ...args], {
      cwd: home,
      env: { ...cleanEnv(home), ...env },
    });
    for (
      let tries = 0;
      (await ask(`http://127.0.0.1:${port}${path.replace('PORT', port)}`).catch(() => ({}))).status !== 200;
      tries++
    ) {
      assert.ok(tries < 6000, serve.output);
      await sleep(5);
    }
  });
  await serve.stop();
  return time;
}

export async function startUp(t) {
  const docker = await startDockerd(t, 'old');
  const certsDir = folder();
  const env = { DOCKER_HOST: docker.host };
  const times = await alternate(9, {
    first: () => timeToAnswer([], '/healthz', env),
    again: () => timeToAnswer(['--certs-dir', certsDir], '/healthz', env),
  });
  reportValue('Start to first answer, making the CA', times.first, 'ms', { atMost: 1000 });
  reportValue('Start to first answer, with the CA there', times.again, 'ms', { atMost: 1000 });
}

/** The waits that the docs promise to keep short. */
export async function boundedWaits(t) {
  expectWarnings(t, fallback('offline'), fallback('cache'), answered(502));
  const registry = await startRegistry(t);
  const front = await startFaults(t, registry.url);
  const { netns } = await otherHost();
  const docker = await startDockerd(t, 'old', { netns });
  const proxy = await startMeasured(t, {
    docker: { host: docker.host, prewarm: false },
    registries: { ...registries, 'up.registry.test': front.settings },
  });
  await registry.put('app:1', await image());
  const cached = (source) =>
    milliseconds(async () => assert.equal((await proxy.pull('up.registry.test/app:1')).source, source));
  await cached('upstream');

  front.fault = () => {};
  await proxy.restart();
  reportValue('A cached image while upstream hangs, after a restart', [await cached('offline')], 'ms', {
    atMost: 3000,
  });
  reportValue('The next one', [await cached('offline')], 'ms', { atMost: 500 });
  front.heal();
  docker.signal('SIGSTOP');
  reportValue('A cached image while the daemon hangs', [await cached('cache')], 'ms', { atMost: 2000 });
  docker.signal('SIGCONT');

  await run(['nft', '-f', '-'], {
    netns,
    input: `table inet t { chain c { type filter hook input priority 0; tcp dport ${proxy.port} drop; }; }`,
  });
  await docker.build('dev.registry.test/app:1', 'dropped');
  reportValue(
    "A first delivery where the daemon's packets are dropped",
    [await milliseconds(() => proxy.pull('dev.registry.test/app:1'))],
    'ms',
    { atMost: 2000 },
  );
}

export async function shellCommands(t) {
  const docker = await startDockerd(t, 'old');
  const proxy = await startMeasured(t, { docker: { host: docker.host }, registries });
  await docker.build('dev.registry.test/app:dev', 'asked about');
  await proxy.pull('dev.registry.test/app:dev');
  const command =
    (...words) =>
    () =>
      milliseconds(async () => assert.equal((await proxy.cli(...words)).code, 0));
  const times = await alternate(15, {
    node: () => milliseconds(() => run([process.execPath, '-e', ''])),
    status: command('status'),
    why: command('why', 'dev.registry.test/app:dev'),
  });
  for (const name of ['status', 'why'])
    reportDifference(`\`${name}\` from the shell`, times[name], "`node -e ''`", times.node, { atMost: 300 });
}
