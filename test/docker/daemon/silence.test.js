import { once } from 'node:events';
import { get } from 'node:http';
import { text } from 'node:stream/consumers';
import t from 'tap';
import { limits } from '../../../dist/base/limits.js';
import { DaemonAgent } from '../../../dist/docker/daemon/http-agent.js';
import { startDaemonFaults } from '../../rig/faults.js';
import { image } from '../../rig/images.js';
import { gate, waitFor } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';
import { startDaemonStandIn } from '../../rig/stand-ins/daemon.js';
import { startRegistryStandIn } from '../../rig/stand-ins/registry.js';
import { answered, expectWarnings, fallback } from '../../rig/warnings.js';

const docker = await startDaemonStandIn(t);
const api = await startDaemonFaults(t, docker);
const upstream = await startRegistryStandIn(t);
const UP = 'up.registry.test';
const proxy = await startProxy(t, {
  registries: { [UP]: upstream.settings },
  docker: { host: api.url, prewarm: false },
});

await t.test('a hung daemon fails a repository that has had builds, and holds up no other', async (t) => {
  expectWarnings(t, answered(504));
  await upstream.put('cached:1', await image());
  await upstream.put('built:1', await image());
  await docker.build(`${UP}/built:1`, 'mine');
  await proxy.pull(`${UP}/built:1`);

  const answers = gate();
  api.fault = (request, response, pass) => answers.then(() => pass());
  const built = proxy.manifest(`${UP}/built:1`);
  await proxy.withTimeouts({ daemonGlance: 600 }, async () => {
    t.equal(
      await Promise.race([built, proxy.pull(`${UP}/cached:1`).then(({ source }) => source)]),
      'upstream',
    );
    t.match(
      (await proxy.logged(fallback('upstream'))).msg,
      /does not answer \(no answer in 1 s\); going on without it/,
    );
    await proxy.withTimeouts({ daemonAnswer: 2000 }, async () =>
      t.match(await proxy.manifest(`${UP}/built:1`), {
        status: 504,
        reason: /daemon does not answer \(no answer in 2 s\)/,
      }),
    );
  });
  answers.open();
  t.equal((await built).source, 'local');
});

await t.test(
  'a build that was heard of is waited for, though nothing of its repository was ever pulled',
  async (t) => {
    expectWarnings(t, answered(504));
    await upstream.put('new:1', await image());
    await docker.build(`${UP}/new:1`, 'mine');
    await proxy.logged({ event: 'tag-moved', image: `${UP}/new:1` });
    api.fault = () => {};
    t.teardown(api.heal);
    await proxy.withTimeouts({ daemonGlance: 50, daemonAnswer: 200 }, async () =>
      t.equal((await proxy.manifest(`${UP}/new:1`)).status, 504),
    );
  },
);

await t.test('a listing that a removal has spoilt is made again', async (t) => {
  await docker.build(`${UP.toUpperCase()}/spelt:1`, 'mine');
  api.on(/images\/json/, (request, response) => {
    api.heal();
    response.writeHead(404).end('{"message":"NotFound: content digest sha256:3374: not found"}');
  });
  t.equal((await proxy.manifest(`${UP}/spelt:1`)).source, 'local');
});

await t.test('a proxy that stops while it sweeps the daemon does not warn of that', async (t) => {
  const held = [];
  api.on(/\/images\/json$/, (request, response) => held.push(response));
  t.teardown(api.heal);
  const proxy = await startProxy(t, { registries: { [UP]: upstream.settings }, docker: { host: api.url } });
  await waitFor('the sweep', () => held.length === 1);
  await proxy.stop();
  // A read that breaks is sent once more.
  held[0].destroy();
  (await waitFor('its second try', () => held[1])).destroy();
  // After a round trip, this process has heard of that too.
  await upstream.send('/v2/');
  t.same(proxy.events('tag-left'), []);
});

await t.test('after a burst, one connection to the daemon stays', async (t) => {
  const agent = new DaemonAgent({ url: docker.host }, 200);
  t.teardown(() => agent.destroy());
  const ping = async () => {
    const request = get({ agent, path: '/_ping' });
    const [response] = await once(request, 'response');
    return [await text(response), request.reusedSocket];
  };
  t.same(await Promise.all([ping(), ping(), ping()]), Array(3).fill(['OK', false]));
  await waitFor('the spares to close', () => Object.values(agent.freeSockets).flat().length === 1);
  t.same(await ping(), ['OK', true]);
});

await t.test('a question does not wait behind more deliveries than there are connections', async (t) => {
  const proxy = await startProxy(t, {
    registries: { [UP]: upstream.settings },
    docker: { host: api.url, prewarm: false, transfer: 'export' },
  });
  await docker.build(`${UP}/asked:1`, 'asked');
  const { digest } = await proxy.pull(`${UP}/asked:1`);
  const names = Array.from({ length: 2 * limits.daemonTransfers + 2 }, (_, index) => `${UP}/crowd:${index}`);
  for (const name of names) await docker.build(name, name);

  const exports = gate();
  let [asked, held] = [new Set(), 0];
  api.fault = (request, response, pass) => {
    if (/crowd.*json/.test(request.url)) asked.add(request.url);
    return request.url.endsWith('/get') ? (held++, exports.then(() => pass())) : pass();
  };
  t.teardown(api.heal);
  const pulls = Promise.all(names.map((name) => proxy.manifest(name)));
  await waitFor('the crowd', () => asked.size === names.length && held >= limits.daemonTransfers);
  t.match(await proxy.manifest(`${UP}/asked:1`), { source: 'local', digest });
  t.equal(held, limits.daemonTransfers);
  exports.open();
  t.same(new Set((await pulls).map(({ source }) => source)), new Set(['local']));
});
