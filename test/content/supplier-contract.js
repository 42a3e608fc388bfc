import { parseImageName } from '../../dist/base/oci/reference.js';
import { DEV } from '../rig/gateway.js';
import { gate, waitFor } from '../rig/processes.js';

/**
 * What every supplier must do. Its builds come from `docker`, which it reaches through `api`. `sources` and `timeouts`
 * are those of the proxy that asks it.
 */
export async function supplierContract(t, { docker, api, sources, timeouts }) {
  const { views, supplierOf } = sources.resolvers;
  const NAME = `${DEV}/alice/app:dev`;
  const { repository, reference } = parseImageName(NAME);
  const view = views.forPull(repository);
  const supplier = supplierOf(view, reference);
  t.afterEach(api.heal);

  async function topLayerOf({ manifest }) {
    const config = await view.store.bytes(manifest.config.digest, Infinity);
    return JSON.parse(config).rootfs.diff_ids.at(-1);
  }
  async function buildAndDeliver(mark) {
    await docker.build(NAME, mark);
    const { build } = await supplier.ask(true);
    const answer = await build.deliver();
    return { build, answer, digest: answer.manifest.digest };
  }

  await t.test('it lacks a name that was never built', async (t) => {
    t.equal((await supplier.ask(true)).state, 'lacks');
    t.equal(await supplier.lastBuild(), undefined);
  });

  await t.test('each question gets the newest build, and a delivery makes that the last one', async (t) => {
    for (const mark of ['A', 'B']) {
      const { build, answer, digest } = await buildAndDeliver(mark);
      t.match(build, { origin: 'built', deliverable: true });
      t.same([answer.source, await topLayerOf(answer)], ['local', await docker.topLayer(NAME)]);
      t.match(await supplier.lastBuild(), { digest, whole: true });
      t.equal((await supplier.ask(true)).build.delivered, digest);
    }
  });

  await t.test('a late delivery of an older build does not hide a newer one', async (t) => {
    await buildAndDeliver('older');
    const { build: older } = await supplier.ask(true);
    const { digest } = await buildAndDeliver('newer');
    await older.deliver();
    t.equal((await supplier.lastBuild()).digest, digest);
  });

  await t.test('a client that pushes is told of no build', async (t) => {
    const forPusher = supplierOf({ ...view, requester: 'pusher' }, reference);
    t.same([await forPusher.ask(true), await forPusher.lastBuild()], [{ state: 'not asked' }, undefined]);
  });

  await t.test(
    'a build that cannot be delivered fails with the cause, and hides the one before',
    async (t) => {
      api.on(/\/get$/, (request, response) => response.writeHead(500).end('{"message":"no space left"}'));
      await t.rejects(buildAndDeliver('broken'), { status: 502, message: /no space left/ });
      t.equal((await supplier.lastBuild()).whole, false);
    },
  );

  await t.test('one that hangs is silent, and says that it has had builds', async (t) => {
    const [answers, { daemonGlance }] = [gate(), timeouts];
    api.fault = (request, response, pass) => answers.then(() => pass());
    timeouts.daemonGlance = 100;
    t.match(await supplier.ask(false), { state: 'silent', everBuilt: true });
    timeouts.daemonGlance = daemonGlance;
    answers.open();
  });

  await t.test('a removed tag keeps its last build as a stand-in', async (t) => {
    const { digest } = await buildAndDeliver('removed');
    await docker('rmi', NAME);
    const holding = await supplier.ask(true);
    t.equal(holding.state, 'lacks');
    await holding.recordRemoval?.(false);
    t.match(await supplier.lastBuild(), { digest, whole: true, removed: true });
  });

  await t.test('one whose daemon has stopped is down, and still knows its last build', async (t) => {
    const { digest } = await buildAndDeliver('last');
    api.shut();
    // Until its kept-alive connections are seen to have closed, a question breaks off and counts as silence.
    await waitFor('it to be down', async () => (await supplier.ask(true)).state === 'down');
    const last = await supplier.lastBuild();
    t.same([last.digest, last.whole, last.removed], [digest, true, undefined]);
  });
}
