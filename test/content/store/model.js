import assert from 'node:assert/strict';
import fc from 'fast-check';
import { content, digestOf, image, index, INDEX, layer, MANIFEST, push } from '../../rig/images.js';
import { holds, stepsFor } from '../../rig/properties.js';
import { startProxy } from '../../rig/proxy.js';
import { expectWarnings, notice } from '../../rig/warnings.js';

const [UP, DEV] = ['up.registry.test', 'dev.registry.test'];

// Pushed and cached images share these, so that one's removal can harm another.
const layers = await Promise.all([1, 2, 3, 4].map(() => layer(40_000)));

/** Images with every kind of reference from a manifest to other content. */
const KINDS = {
  image: (shared) => image([shared, 1000]),
  index: async (shared) => index([await image([shared]), index([await image([2000])])]),
  'a layer with urls': (shared) =>
    image([{ ...shared, descriptor: { ...shared.descriptor, urls: ['https://cdn.test/'] } }]),
  'a build cache': async (shared) => {
    const blobs = [shared, await layer()];
    return {
      ...content(INDEX, {
        schemaVersion: 2,
        mediaType: INDEX,
        manifests: blobs.map(({ descriptor }) => descriptor),
      }),
      blobs,
    };
  },
};

const step = fc.record({
  do: fc.constantFrom(
    'push',
    'push',
    'push',
    'sign',
    'delete',
    'pull',
    'pull',
    'evict',
    'prune',
    'prune all',
  ),
  kind: fc.constantFrom(...Object.keys(KINDS)),
  pick: fc.nat(3),
  delay: fc.nat(30),
});
/** The steps of a round run at once. Each has a tag of its own, so that their order doesn't decide the outcome. */
const rounds = fc.array(fc.array(step, { minLength: 4, maxLength: 4 }), { minLength: 10, maxLength: 10 });

/** Random pushes, deletes, pulls, evictions and kills. With `keeper`, the store is in that registry. */
export async function modelOfPushes(t, upstream, keeper) {
  for (const [tag, shared] of layers.entries())
    await upstream.put(`cached:${tag}`, await image([shared, 30_000]));

  await t.test(`the ${keeper ? 'registry' : 'disk'} store`, async (t) => {
    expectWarnings(t, notice('over-budget'));
    const store = keeper ? { registry: keeper.url } : { maxSize: '100kB', keepReplaced: '0' };
    const proxy = await startProxy(
      t,
      {
        store,
        registries: { [UP]: upstream.settings, [DEV]: { upstream: 'none' } },
      },
      { ownProcess: true },
    );
    const send = (path, options) => proxy.ask(`http://${DEV}${path}`, options);
    let runs = 0;

    async function checkContent(path, digest) {
      const { status, body, text } = await send(path);
      assert.equal(status, 200, `${path}: ${status} ${text}`);
      assert.equal(digestOf(body), digest, path);
    }

    async function checkWhole(repository, reference, { digest, blobs = [], children = [] }) {
      await checkContent(`/v2/${repository}/manifests/${reference}`, digest);
      for (const blob of blobs) await checkContent(`/v2/${repository}/blobs/${blob.digest}`, blob.digest);
      for (const child of children) await checkWhole(repository, child.digest, child);
    }

    await holds(
      t,
      'an acknowledged push stays whole until it is let go',
      [rounds],
      async (all) => {
        const repository = `run${runs++}`;
        /** The whole model: by tag, the image and its signature. */
        const kept = new Map();
        for (const [number, round] of all.entries()) {
          const operations = await proxy.operations();
          // A registry has its own collector, which must not run beside writes, and prune refuses to work there.
          const prune = (everything) =>
            keeper
              ? assert.rejects(operations.prune({}), /retention rules/)
              : operations.prune({ all: everything, dryRun: false });
          const actions = {
            async push(tag, { kind, pick }) {
              const made = await KINDS[kind](layers[pick]);
              // A blob that two pushes share is free again once one has its manifest, so a slow one may have to start over.
              await push(send, `${repository}:${tag}`, made).catch((error) => {
                assert.match(error.message, /MANIFEST_BLOB_UNKNOWN/);
                return push(send, `${repository}:${tag}`, made);
              });
              kept.set(tag, { made });
            },
            async sign(tag) {
              const entry = kept.get(tag);
              if (!entry) return;
              const signature = await image([100], { subject: entry.made.descriptor, mediaType: MANIFEST });
              await push(send, `${repository}@${signature.digest}`, signature);
              entry.signature = signature;
            },
            async delete(tag, { pick }) {
              if (!kept.delete(tag)) return;
              if (pick % 2) await operations.remove(`${DEV}/${repository}:${tag}`);
              else
                assert.equal(
                  (await send(`/v2/${repository}/manifests/${tag}`, { method: 'DELETE' })).status,
                  202,
                );
            },
            pull: (_, { pick }) => proxy.pull(`${UP}/cached:${pick}`),
            evict: () => operations.checkStore(false),
            prune: () => prune(false),
            'prune all': () => prune(true),
          };
          await Promise.all(
            round.map((next, tag) =>
              new Promise((due) => setTimeout(due, next.delay)).then(() => actions[next.do](`t${tag}`, next)),
            ),
          );
          if (number % 5 === 4) {
            await proxy.stop('SIGKILL');
            if (keeper) await keeper.collectGarbage();
            await proxy.start();
          }
          for (const [tag, { made, signature }] of kept) {
            await checkWhole(repository, tag, made);
            if (signature) await checkWhole(repository, signature.digest, signature);
          }
        }
      },
      keeper ? 2 : stepsFor({ quick: 2, all: 8 }),
      { endOnFailure: true },
    );
  });
}
