// A delivery keeps what it needs from `prune`, `rm` and eviction, and nothing else.
import { randomBytes } from 'node:crypto';
import { existsSync } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import t from 'tap';
import { startDaemonFaults } from '../../rig/faults.js';
import { freshImages } from '../../rig/images.js';
import { gate, waitFor } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';
import { startDaemonStandIn } from '../../rig/stand-ins/daemon.js';
import { startRegistryStandIn } from '../../rig/stand-ins/registry.js';

const UP = 'up.registry.test';
const upstream = await startRegistryStandIn(t);
const docker = await startDaemonStandIn(t);
const api = await startDaemonFaults(t, docker);
const fresh = freshImages(upstream, UP);

for (const transfer of ['push', 'export']) {
  await t.test(`during a delivery by ${transfer}`, async (t) => {
    const settings = {
      registries: { [UP]: upstream.settings },
      docker: { host: api.url, transfer, prewarm: false },
    };
    const proxy = await startProxy(t, settings, { timeouts: { pullUnderWay: 1 } });
    const operations = await proxy.operations();
    const cached = [];
    for (let count = 0; count < 3; count++) cached.push(await fresh({ layers: [100_000] }));
    for (const { name } of cached) await proxy.pull(name);
    const areStored = () => cached.map(({ layers }) => existsSync(proxy.blobPath(layers[0].digest)));

    // The daemon sends all but the end of its answer, by when the large layer has arrived.
    const goOn = gate();
    api.on(/^(POST .*\/push|GET .*\/get$)/, (request, response, pass) =>
      pass(async (answer) => {
        answer.pipe = async () => {
          const body = await buffer(answer);
          const end = transfer === 'export' ? body.length - 2500 : 0;
          response.write(body.subarray(0, end));
          await goOn;
          response.end(body.subarray(end));
        };
      }),
    );
    t.teardown(api.heal);
    const name = `${UP}/built:${transfer}`;
    await docker.build(name, transfer, { files: { bulk: randomBytes(1e6) } });
    const pulling = proxy.pull(name);
    await waitFor('the large layer', () => proxy.storedBytes() > 1.3e6);

    t.ok((await operations.remove(cached[0].name)).bytes > 100_000);
    t.same(areStored(), [false, true, true], 'rm frees its image');
    await proxy.configure({ store: { maxSize: 1_150_000 } });
    await waitFor('an eviction', () => !areStored()[1]);
    await proxy.configure({ store: {} });
    await operations.prune({ all: true, dryRun: false });
    t.same(areStored(), [false, false, false], 'so do eviction and prune');

    goOn.open();
    t.equal((await pulling).config.rootfs.diff_ids.at(-1), await docker.topLayer(name));
    t.equal(proxy.events('delivery').length, 1, 'and the delivery has lost nothing');
    await waitFor('the build to be free again', async () => {
      await operations.prune({ all: true, dryRun: false });
      return proxy.storedBytes() === 0;
    });
  });
}
