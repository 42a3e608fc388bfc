import '../../rig/isolate.js';
import t from 'tap';
import { startNode } from '../../rig/containerd.js';
import { startDockerd } from '../../rig/dockerd.js';
import { CLUSTER, DEV, startGateway, startLaptop } from '../../rig/gateway.js';
import { startBalancer } from '../../rig/peers.js';
import { folder } from '../../rig/processes.js';
import { startRegistry } from '../../rig/registry.js';
import { expectWarnings, fallback, notice } from '../../rig/warnings.js';

const OWN = { ownProcess: true };
const backing = await startRegistry(t);
const settings = { certsDir: folder(), store: { registry: backing.url } };
const replicas = [await startGateway(t, settings, OWN), await startGateway(t, settings, OWN)];
const balancer = await startBalancer(
  t,
  replicas.map(({ port }) => port),
);
const url = balancer.url.replace('//', `//${CLUSTER.username}:${CLUSTER.password}@`);
const node = await startNode(t, 'new', { proxy: { url, caFile: replicas[0].caFile } });
const docker = await startDockerd(t, 'old');
const laptop = await startLaptop(t, docker, OWN);
const NAME = `${DEV}/alice/app:dev`;
const holds = (replica) =>
  replica.process.child.signalCode === null && replica.events('link').at(-1)?.state === 'connected';

await t.test('any replica answers, whichever holds the link', async (t) => {
  await laptop.connect(balancer.port);
  t.equal(replicas.filter(holds).length, 1);
  for (const [index, replica] of [...replicas, ...replicas].entries()) {
    await docker.build(NAME, `build ${index}`);
    t.equal(await replica.topLayer(NAME), await docker.topLayer(NAME));
    t.equal(await node.pullAndRun(NAME), `build ${index}`);
  }
});

await t.test('when the holder dies, the other waits for the laptop', async (t) => {
  const holder = replicas.find(holds);
  laptop.process.child.kill('SIGSTOP');
  await holder.stop('SIGKILL');
  await docker.build(NAME, 'after the kill');
  const pulling = node.pullAndRun(NAME);
  laptop.process.child.kill('SIGCONT');
  t.equal(await pulling, 'after the kill');
  await holder.start();
});

await t.test('a later laptop on the other replica replaces the first', async (t) => {
  expectWarnings(t, notice('link'), fallback('local'));
  const later = await startLaptop(t, docker);
  await later.connect(replicas.find((replica) => !holds(replica)).port);
  await laptop.linkIs('replaced');
  await later.buildIs(NAME, 'sent');
  const last = await later.send(NAME, 'last');
  await later.stop();
  for (const replica of replicas) t.equal(await replica.topLayer(NAME), last);
});

await t.test("only a replica may ask in a replica's way", async (t) => {
  const call = encodeURIComponent('{"do":"hello"}');
  t.equal(
    (
      await replicas[0].direct(`/link/replica?call=${call}`, {
        headers: { 'x-autoregistry-signature': '0'.repeat(64) },
      })
    ).status,
    401,
  );
});
