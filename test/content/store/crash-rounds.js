import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { basename } from 'node:path';
import { startDockerd } from '../../rig/dockerd.js';
import { digestOf, image, push } from '../../rig/images.js';
import { sleep, waitFor } from '../../rig/processes.js';
import { filesUnder, startProxy } from '../../rig/proxy.js';
import { seeded } from '../../rig/random.js';
import { startRegistry } from '../../rig/registry.js';
import { expectWarnings, notice } from '../../rig/warnings.js';

const UP = 'up.registry.test';

/** Kills the proxy at random points of delivery, download, eviction and upload, and checks what is left. */
export async function crashRounds(t, { rounds, set, seed }) {
  expectWarnings(t, notice('over-budget'));
  const random = seeded(seed);
  const docker = await startDockerd(t, set);
  const upstream = await startRegistry(t, { quiet: true });
  const proxy = await startProxy(
    t,
    {
      registries: { [UP]: upstream.settings, 'dev.registry.test': { upstream: 'none' } },
      store: { maxSize: '12MB' },
    },
    { ownProcess: true },
  );
  const acknowledged = [];
  const interrupted = { delivery: 0, download: 0, upload: 0 };
  let busyFor = 500;
  async function pushOne() {
    const [name, pushed] = [`pushed:${acknowledged.length}`, await image([2000])];
    await push((path, options) => proxy.ask(`https://dev.registry.test${path}`, options), name, pushed);
    acknowledged.push({ name, digest: pushed.digest });
  }

  for (let round = 0; round < rounds; round++) {
    const mark = `round ${round}`;
    await docker.build('dev.registry.test/built:1', mark, {
      files: { noise: randomBytes(2_000_000) },
      steps: 'COPY noise /noise',
    });
    const id = await docker.id('dev.registry.test/built:1');
    const listing = (await docker.listing()).join();
    const cached = await upstream.put('cached:1', await image([3_000_000, 3_000_000]));
    await proxy.restart({
      docker: { host: docker.host, transfer: round % 2 ? 'export' : 'push', prewarm: false },
    });

    const earlier = acknowledged.length;
    await pushOne();
    const jobs = {
      delivery: () => proxy.pull('dev.registry.test/built:1'),
      download: () => proxy.pull(`${UP}/cached:1`),
      // Pushes go on until the kill, so that the kill comes as soon after an acknowledged push as it can.
      upload: async () => {
        for (;;) await pushOne();
      },
    };
    const failures = [];
    const running = Object.entries(jobs).map(([name, job]) =>
      job().catch((error) => {
        failures.push(error);
        interrupted[name]++;
      }),
    );
    await sleep(random() * busyFor);
    assert.deepEqual(failures, [], `nothing fails before the kill in ${mark}`);
    await proxy.stop('SIGKILL');
    await Promise.all(running);

    await proxy.start();
    assert.deepEqual(proxy.temporaryFiles(), [], mark);
    for (const path of filesUnder(proxy.dataDir).filter((path) => path.includes('/blobs/'))) {
      const bytes = await Promise.resolve(path)
        .then(readFileSync)
        .catch(() => undefined);
      if (bytes) assert.equal(digestOf(bytes), `sha256:${basename(path)}`, mark);
    }
    const started = Date.now();
    const [built, fetched] = await Promise.all([jobs.delivery(), jobs.download()]);
    busyFor = Math.max(busyFor * 0.9, 1.5 * (Date.now() - started));
    assert.ok([built.digest, built.json.config?.digest].includes(id), mark);
    assert.equal(fetched.digest, cached.digest, mark);
    for (const { name, digest } of acknowledged.slice(round === rounds - 1 ? 0 : earlier))
      assert.equal((await proxy.pull(`dev.registry.test/${name}`)).digest, digest, mark);
    await waitFor(`temporary tags to go in ${mark}`, async () => (await docker.listing()).join() === listing);
  }
  return { rounds, interrupted, acknowledged: acknowledged.length };
}
