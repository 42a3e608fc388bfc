import '../../rig/isolate.js';
import t from 'tap';
import { startDockerd } from '../../rig/dockerd.js';
import { startDaemonFaults } from '../../rig/faults.js';
import { image } from '../../rig/images.js';
import { gate, sleep, waitFor } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';
import { startRegistry } from '../../rig/registry.js';
import { answered, expectWarnings, fallback } from '../../rig/warnings.js';

const docker = await startDockerd(t, 'old');
const api = await startDaemonFaults(t, docker);
const upstream = await startRegistry(t);
const UP = 'up.registry.test';
const registries = { [UP]: upstream.settings };

t.afterEach(api.heal);

await t.test('a proxy that was suspended does not take the daemon for hung', async (t) => {
  const proxy = await startProxy(
    t,
    { registries, docker: { host: api.url, prewarm: false } },
    { ownProcess: true, timeouts: { daemonGlance: 3000 } },
  );
  await upstream.put('first:1', await image());
  await docker.build(`${UP}/first:1`, 'mine');
  const [asked, resumed] = [gate(), gate()];
  api.on(/first.*json/, (request, response, pass) => (asked.open(), resumed.then(() => pass())));
  const pulling = proxy.manifest(`${UP}/first:1`);
  await asked;
  proxy.process.child.kill('SIGSTOP');
  await sleep(3500);
  proxy.process.child.kill('SIGCONT');
  await sleep(100);
  resumed.open();
  t.equal((await pulling).source, 'local');
});

for (const transfer of ['push', 'export']) {
  const DELIVERY = transfer === 'push' ? /^POST .*\/push/ : /^GET .*\/get/;

  await t.test(`faults in the middle of a delivery by ${transfer}`, async (t) => {
    expectWarnings(t, 'tag-left', answered(502), 'daemon-down', answered(504), fallback('local'));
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
  expectWarnings(t, 'daemon-down');
  const proxy = await startProxy(t, { registries });
  const own = await startDockerd(t, 'old', { env: { HTTPS_PROXY: proxy.url, SSL_CERT_FILE: proxy.caFile } });
  await proxy.restart({ docker: { host: own.host } });
  await proxy.logged('daemon-found');
  for (const version of [await image(), await image()]) {
    await upstream.put('base:1', version);
    await own('pull', `${UP}/base:1`);
    t.equal(await own.id(`${UP}/base:1`), version.config.digest);
  }
  t.same(proxy.events('delivery'), []);
});
