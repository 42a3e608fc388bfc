// npm run compat -- REF: a laptop of that commit at the working tree's gateway, and the reverse. Each gateway also
// opens the store that the other has written.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { prepareEngines } from '../rig/engines.js';
import { checkOut } from './checkout.js';

if (!process.argv[2]) throw new Error('name the commit of a release: npm run compat -- REF');
if (!process.env.RIG_ISOLATED) prepareEngines();
const RELEASED = [process.execPath, join(checkOut(process.argv[2]), 'dist/cli.js')];
await import('../rig/isolate.js');
const [
  { startDockerd },
  { DEV, startGateway, startLaptop },
  { folder, waitFor },
  { CLI },
  { startRegistry },
  { scope },
  { withBulk },
] = await Promise.all(
  [
    'rig/dockerd',
    'rig/gateway',
    'rig/processes',
    'rig/proxy',
    'rig/registry',
    'rig/scope',
    'team/gateway/linked',
  ].map((name) => import(`../${name}.js`)),
);

async function check(t, ofLaptop, ofGateway, store) {
  const docker = await startDockerd(t, 'new');
  // An earlier release's warnings have no names by which the rig could expect them.
  const running = (command) => ({ command, mayWarn: true });
  const settings = { store, dataDir: folder(), certsDir: folder(), access: { buildQuota: '6MB' } };
  const gateway = await startGateway(t, settings, running(ofGateway));
  const laptop = await startLaptop(t, docker, running(ofLaptop));
  const [NAME, OTHER] = [`${DEV}/alice/app:dev`, `${DEV}/alice/other:dev`];
  const pullsItsBuild = async (proxy, name = NAME) =>
    assert.equal(await proxy.topLayer(name), await docker.topLayer(name));
  async function edit(proxy, mark) {
    await docker.build(NAME, mark, withBulk(1e6));
    await pullsItsBuild(proxy);
    await laptop.buildIs(NAME, 'sent');
  }

  await laptop.connect(gateway.port);
  for (const mark of 'abcdef') await edit(gateway, mark);
  await docker.build(OTHER, 'large', withBulk(7e6));
  assert.match((await gateway.manifest(OTHER)).reason, /over the quota/);
  await laptop.buildIs(OTHER, 'refused');
  await docker('rmi', OTHER);
  await waitFor('the removal', async () => (await gateway.manifest(OTHER)).status === 404);
  await gateway.restart();
  await edit(gateway, 'after a restart');
  await laptop.stop();
  await pullsItsBuild(gateway);

  await gateway.stop();
  const next = await startGateway(t, settings, running(ofGateway === CLI ? RELEASED : CLI));
  await pullsItsBuild(next);
  await laptop.start();
  await laptop.connect(next.port);
  for (const mark of 'ghijk') await edit(next, mark);
}

for (const [title, ofLaptop, ofGateway] of [
  ['its laptop at this gateway', RELEASED, CLI],
  ['this laptop at its gateway', CLI, RELEASED],
])
  for (const inRegistry of [false, true]) {
    await scope(async (t) =>
      check(t, ofLaptop, ofGateway, inRegistry ? { registry: (await startRegistry(t)).url } : {}),
    );
    console.log(`ok: ${title}, with the store ${inRegistry ? 'in a registry' : 'on disk'}`);
  }
process.exit();
