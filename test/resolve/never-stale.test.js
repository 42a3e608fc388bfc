import '../rig/isolate.js';
import assert from 'node:assert/strict';
import { rmSync } from 'node:fs';
import fc from 'fast-check';
import t from 'tap';
import { startDockerd } from '../rig/dockerd.js';
import { SETS } from '../rig/engines.js';
import { image } from '../rig/images.js';
import { filesUnder, startProxy } from '../rig/proxy.js';
import { holds } from '../rig/properties.js';
import { startRegistry } from '../rig/registry.js';

const tag = fc.constantFrom('a', 'b');
const step = fc.oneof(
  { weight: 2, arbitrary: fc.record({ do: fc.constant('build'), tag }) },
  { weight: 4, arbitrary: fc.record({ do: fc.constant('tag'), tag, pick: fc.nat() }) },
  { weight: 2, arbitrary: fc.record({ do: fc.constantFrom('remove', 'move upstream'), tag }) },
  { weight: 2, arbitrary: fc.record({ do: fc.constant('evict'), pick: fc.nat() }) },
  {
    weight: 1,
    arbitrary: fc.record({ do: fc.constant('restart'), transfer: fc.constantFrom('auto', 'push', 'export') }),
  },
  { weight: 8, arbitrary: fc.record({ do: fc.constant('pull'), tag }) },
);

for (const set of SETS) {
  await t.test(`on the ${set} daemon`, async (t) => {
    const docker = await startDockerd(t, set);
    const upstream = await startRegistry(t);
    const proxy = await startProxy(t, {
      docker: { host: docker.host },
      registries: { 'up.registry.test': upstream.settings },
    });
    const builds = [await docker.build('keep:0', 'first')];
    let runs = 0;

    await holds(
      t,
      'a pull gets what docker run would run',
      [fc.array(step, { minLength: 25, maxLength: 25 })],
      async (steps) => {
        const path = `run${runs++}`;
        const nameOf = (tag) => `up.registry.test/${path}:${tag}`;
        const [inDaemon, inUpstream] = [new Map(), new Map()];
        const moveUpstream = async (tag) =>
          inUpstream.set(tag, (await upstream.put(`${path}:${tag}`, await image())).digest);
        await Promise.all(['a', 'b'].map(moveUpstream));
        const actions = {
          async build({ tag }) {
            builds.push(
              await docker.build(nameOf(tag), `build ${builds.length}`, {
                args: ['-t', `keep:${builds.length}`],
              }),
            );
            inDaemon.set(tag, builds.at(-1));
          },
          async tag({ tag, pick }) {
            inDaemon.set(tag, builds[pick % builds.length]);
            await docker('tag', inDaemon.get(tag), nameOf(tag));
          },
          remove: ({ tag }) => inDaemon.delete(tag) && docker('rmi', nameOf(tag)),
          'move upstream': ({ tag }) => moveUpstream(tag),
          async evict({ pick }) {
            // A file that vanishes in the middle of its delivery fails that delivery, as it should.
            await Promise.all(['a', 'b'].map((tag) => proxy.manifest(nameOf(tag))));
            const blobs = filesUnder(proxy.dataDir).filter((path) => path.includes('/blobs/'));
            for (const [index, blob] of blobs.sort().entries())
              if ((index + pick) % 3 === 0) rmSync(blob, { force: true });
          },
          restart: ({ transfer }) => proxy.restart({ docker: { host: docker.host, transfer } }),
          async pull({ tag }) {
            const { digest, json } = await proxy.pull(nameOf(tag));
            const expected = inDaemon.get(tag) ?? inUpstream.get(tag);
            assert.equal(inDaemon.has(tag) && set === 'old' ? json.config.digest : digest, expected);
          },
        };
        for (const next of steps) await actions[next.do](next);
      },
      5,
    );
  });
}
