import '../../rig/isolate.js';
import t from 'tap';
import { buildRelayImage, startDockerd } from '../../rig/dockerd.js';
import { otherHost } from '../../rig/network.js';
import { folder, run, waitFor } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';
import { startRegistry } from '../../rig/registry.js';
import { prepareStandIns, startStandIn } from '../../rig/stand-ins/node.js';
import { expectWarnings, notice } from '../../rig/warnings.js';

const APP = 'docker.io/library/app:dev';
const laptop = await startDockerd(t, 'old');
const remote = await otherHost();
const server = await startDockerd(t, 'old', remote);
// The server has to pull the relay's image, as a real one would.
const relayImage = `localhost:${(await startRegistry(t, { netns: remote })).port}/socat:1`;
const built = await buildRelayImage(server);
await server('tag', built, relayImage);
await server('push', relayImage);
await server('rmi', built, relayImage);
await prepareStandIns(laptop);

const env = { DOCKER_HOST: undefined, DOCKER_CONFIG: folder() };
const use = (name) => run(['docker', 'context', 'use', name], { env });
for (const [name, { host }] of Object.entries({ laptop, server }))
  await run(['docker', 'context', 'create', name, '--docker', `host=${host}`], { env });
await use('laptop');
const settings = {
  docker: { relayImage },
  cluster: { rollout: 'off' },
  registries: { 'docker.io': { upstream: 'none' } },
};
const proxy = await startProxy(t, settings, { env });

const uses = ({ host }) =>
  waitFor(`the proxy to use ${host}`, () => proxy.events('daemon-found').at(-1).url === host);
const connectionsTo = async ({ socket }) =>
  (
    await run(['ss', '-Hx', 'state', 'established', 'src', socket], {
      netns: socket === server.socket ? remote.netns : undefined,
    })
  )
    .split('\n')
    .filter(Boolean).length;
const idOf = async (name) => (await proxy.pull(name)).json.config.digest;
/** What was done on the server while `work` ran, but for the user's own tags. */
async function actsOnServer(work) {
  const since = String(Date.now() / 1000);
  await work();
  const format = '{{.Type}} {{.Action}} {{.Actor.Attributes.name}}';
  const events = await server(
    'events',
    '--since',
    since,
    '--until',
    String(Date.now() / 1000),
    '--format',
    format,
  );
  return events.split('\n').filter((line) => /autoregistry/.test(line));
}

await t.test('a daemon that the CLI only points at gets nothing, and keeps no connection', async (t) => {
  await laptop.build(APP, 'laptop');
  await idOf(APP);
  const acts = await actsOnServer(async () => {
    for (let round = 0; round < 3; round++) {
      await use('server');
      await uses(server);
      await server.build(APP, `server ${round}`);
      await proxy.cli('status');
      await use('laptop');
      await uses(laptop);
    }
  });
  t.same(acts, []);
  t.ok(await waitFor('its connections to close', async () => (await connectionsTo(server)) === 0));
  t.ok((await connectionsTo(laptop)) > 0);
});

await t.test('one that a client pulled from gets a relay, until the proxy leaves it', async (t) => {
  await use('server');
  t.equal(await idOf(APP), await server.id(APP));
  t.match(await server('ps', '--format', '{{.Names}}'), /^autoregistry-relay/);
  await use('laptop');
  t.ok(
    await waitFor(
      'the relay to go',
      async () => !(await server('ps', '-aq')) && (await connectionsTo(server)) === 0,
      30,
    ),
  );
  t.ok(await waitFor('its image to go', async () => !(await server('images', '-q', relayImage)), 30));
});

await t.test("a wired cluster goes on getting its own daemon's builds", async (t) => {
  const node = await startStandIn(laptop, { flavour: 'k3d', cluster: 'dev', name: 'k3d-dev-server-0' });
  await proxy.cli('attach', 'dev');
  const gets = async (mark) => {
    await laptop.build(APP, mark);
    await waitFor(`the node to get ${mark}`, async () => (await node.runPod(APP)) === mark, 60, 300);
  };
  const acts = await actsOnServer(async () => {
    await use('server');
    await gets('after the switch');
    t.match(
      (await proxy.logged(notice('other-daemon'))).msg,
      /docker CLI now uses .* until k3d-dev is detached or deleted/,
    );
    t.match(
      (await proxy.cli('doctor')).stdout,
      /warn +this shell: docker uses .*\n[^]*ok +node k3d-dev-server-0/,
    );
    await proxy.restart();
    await gets('after a restart of the proxy');

    expectWarnings(t, 'daemon-down');
    await laptop.stop();
    await uses(server);
    await laptop.start();
    await laptop('start', node.name);
    await node.ready();
    await gets('after a restart of Docker');
  });
  t.same(acts, []);

  await proxy.cli('detach', 'dev');
  t.equal(await idOf(APP), await server.id(APP), 'after detach it follows the context');
  await waitFor('the notice to go', async () => !/CLI now uses/.test(await proxy.notices()));

  await use('laptop');
  await proxy.cli('attach', 'dev');
  await use('server');
  await laptop('stop', '-t', '0', node.name);
  t.equal(await idOf(APP), await laptop.id(APP), 'a stopped cluster may start again');
  await laptop('rm', node.name);
  t.ok(await uses(server), 'a deleted one does not');
});
