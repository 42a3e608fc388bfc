import '../rig/isolate.js';
import { once } from 'node:events';
import { get } from 'node:http';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import t from 'tap';
import { DaemonAgent } from '../../dist/daemon/http-agent.js';
import { startDockerd } from '../rig/dockerd.js';
import { startFaults } from '../rig/faults.js';
import { image } from '../rig/images.js';
import { folder, gate, sleep, waitFor } from '../rig/processes.js';
import { startProxy } from '../rig/proxy.js';
import { startRegistry } from '../rig/registry.js';
import { expectWarnings } from '../rig/warnings.js';

const docker = await startDockerd(t, 'old');
const api = await startFaults(t, docker.socket, { socket: join(folder(), 'api.sock') });
const upstream = await startRegistry(t);
const UP = 'up.registry.test';
const registries = { [UP]: upstream.settings };
const proxy = await startProxy(t, { registries, docker: { host: docker.host, prewarm: false } });
t.afterEach(api.heal);

await t.test('a hung daemon fails a repository that has had builds, and holds up no other', async (t) => {
  expectWarnings(t, /no Docker daemon/, /the Docker daemon does not answer/);
  await upstream.put('cached:1', await image());
  await upstream.put('built:1', await image());
  await docker.build(`${UP}/built:1`, 'mine');
  await proxy.pull(`${UP}/built:1`);
  docker.signal('SIGSTOP');
  const built = proxy.manifest(`${UP}/built:1`);
  t.equal(await Promise.race([built, proxy.pull(`${UP}/cached:1`).then(({ source }) => source)]), 'upstream');
  await proxy.logged(/does not answer \(no answer in 2 s\); going on without it/);
  t.match(await built, { status: 504, reason: /daemon does not answer \(no answer in 15 s\)/ });
  docker.signal('SIGCONT');
  t.equal((await proxy.manifest(`${UP}/built:1`)).source, 'local');
});

await t.test('a proxy that was suspended does not take the daemon for hung', async (t) => {
  const proxy = await startProxy(t, { registries, docker: { host: api.url, prewarm: false } });
  await upstream.put('first:1', await image());
  await docker.build(`${UP}/first:1`, 'mine');
  const [asked, resumed] = [gate(), gate()];
  api.on(/first.*json/, (request, response, pass) => (asked.open(), resumed.then(() => pass())));
  const pulling = proxy.manifest(`${UP}/first:1`);
  await asked;
  proxy.process.child.kill('SIGSTOP');
  await sleep(2500);
  proxy.process.child.kill('SIGCONT');
  await sleep(100);
  resumed.open();
  t.equal((await pulling).source, 'local');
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

for (const transfer of ['push', 'export']) {
  const DELIVERY = transfer === 'push' ? /^POST .*\/push/ : /^GET .*\/get/;

  await t.test(`faults in the middle of a delivery by ${transfer}`, async (t) => {
    expectWarnings(
      t,
      /cannot remove the temporary tag/,
      /daemon (push|export) failed/,
      /no Docker daemon/,
      /the Docker daemon does not answer/,
      /the Docker daemon is not running/,
    );
    const proxy = await startProxy(t, { registries, docker: { host: api.url, transfer, prewarm: false } });
    const name = `${UP}/${transfer}:1`;
    const id = await docker.build(name, `lost ${transfer}`);
    api.on(DELIVERY, (request, response, pass) => docker('rmi', '-f', id).then(() => pass()));
    t.match(await proxy.manifest(name), {
      status: 502,
      reason: `daemon ${transfer} failed: the image was removed from the daemon`,
    });

    api.heal();
    await docker.build(name, `before ${transfer}`);
    await proxy.pull(name);
    await docker.build(name, `killed ${transfer}`);
    const before = await docker.listing();
    api.on(DELIVERY, async (request, response) => {
      response.writeHead(200).write('\n');
      await docker.stop();
      response.destroy();
    });
    t.match(await proxy.manifest(name), { status: 502, reason: /the daemon closed the connection/ });
    await proxy.restart({ docker: { host: docker.host, transfer, prewarm: false } });
    t.equal((await proxy.manifest(name)).status, 502, 'the build before is not served as the last one');
    await docker.start();
    t.equal((await proxy.pull(name)).json.config.digest, await docker.id(name));
    await waitFor('the sweep', async () => (await docker.listing()).join() === before.join());
    t.same(proxy.temporaryFiles(), []);
  });
}

await t.test("the daemon's own pull gets upstream's image, not its own back", async (t) => {
  const own = await startDockerd(t, 'old', { env: { HTTPS_PROXY: proxy.url, SSL_CERT_FILE: proxy.caFile } });
  await proxy.restart({ docker: { host: own.host } });
  await proxy.logged(/^using Docker/);
  for (const version of [await image(), await image()]) {
    await upstream.put('base:1', version);
    await own('pull', `${UP}/base:1`);
    t.equal(await own.id(`${UP}/base:1`), version.config.digest);
  }
  t.same(proxy.events('delivery'), []);
});
