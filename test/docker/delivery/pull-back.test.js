import '../../rig/isolate.js';
import { randomBytes } from 'node:crypto';
import t from 'tap';
import { startNode } from '../../rig/containerd.js';
import { buildRelayImage, startDockerd } from '../../rig/dockerd.js';
import { SETS } from '../../rig/engines.js';
import { startDaemonFaults } from '../../rig/faults.js';
import { otherHost } from '../../rig/network.js';
import { gate, waitFor } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';
import { startRegistry } from '../../rig/registry.js';

const PULL = /\/images\/create/;
const largeBase = () => ({ files: { noise: randomBytes(20e6) }, steps: 'COPY noise /noise' });
const methodsOf = (proxy) => proxy.events('delivery').map(({ method }) => method);
const warmedUp = (proxy) => waitFor('the warm-up', () => proxy.events('warm-up').length > 0);
const isCompressed = ({ body }) => body[0] === 0x1f && body[1] === 0x8b;
const registries = { 'docker.io': { upstream: 'none' } };

/** Each layer must be what its manifest says. */
async function checkTypes(t, { layers }, fetchBlob) {
  for (const { digest, mediaType } of layers)
    t.equal(isCompressed(await fetchBlob(digest)), mediaType.endsWith('gzip'), mediaType);
}

const docker = await startDockerd(t, 'old');
const api = await startDaemonFaults(t, docker);
const settings = { docker: { host: api.url, prewarm: false }, registries };
t.afterEach(() => api.heal());

for (const [set, inVm] of [['old'], ['new'], ['old', true]]) {
  await t.test(
    `the ${set} classic store${inVm ? ' in a VM' : ''}: a large image is exported, and edits are small pushes`,
    async (t) => {
      const netns = inVm && (await otherHost()).netns;
      const docker = await startDockerd(t, set, { containerdStore: false, netns });
      const relayImage = inVm && (await buildRelayImage(docker));
      const proxy = await startProxy(t, { docker: { host: docker.host, relayImage }, registries });
      if (inVm) await proxy.logged('no-loopback');
      const nodes = await Promise.all(SETS.map((set) => startNode(t, set, { proxy })));
      const servedBytes = async () =>
        Number(/served_bytes_total{source="local"} (\d+)/.exec((await proxy.direct('/metrics')).text)[1]);
      const base = largeBase();
      await docker.build('large:dev', 'A', base);
      const listing = await docker.listing();
      for (const node of nodes) t.equal(await node.pullAndRun('large:dev'), 'A');
      await warmedUp(proxy);
      t.same(await docker.listing(), listing, 'the daemon has no image more or less');

      const [served, stored] = [await servedBytes(), proxy.storedBytes()];
      await docker.build('large:dev', 'B', base);
      for (const node of nodes) t.equal(await node.pullAndRun('large:dev'), 'B');
      t.same(methodsOf(proxy), ['export', 'push']);
      t.ok((await servedBytes()) - served < 100_000, 'nodes fetch the base once');
      t.ok(proxy.storedBytes() - stored < 100_000, 'the store holds it once');
      await checkTypes(t, (await proxy.manifest('large:dev')).json, (digest) => proxy.blob('large', digest));
    },
  );
}

await t.test('an edit waits for the layers that it needs, and another image does not', async (t) => {
  const proxy = await startProxy(t, settings);
  const [base, reached, held] = [largeBase(), gate(), gate()];
  api.on(PULL, (request, response, pass) => (reached.open(), held.then(() => pass())));
  await docker.build('large:dev', 'A', base);
  await proxy.pull('large:dev');
  await reached;
  const id = await docker.build('large:dev', 'B', base);
  const edit = proxy.pull('large:dev');
  const other = await docker.build('other:dev', 'C', largeBase());
  t.equal((await proxy.pull('other:dev')).json.config.digest, other);
  held.open();
  t.equal((await edit).json.config.digest, id);
  t.same(methodsOf(proxy), ['export', 'export', 'push']);
});

await t.test('a daemon that may not pull compresses the layers in the background', async (t) => {
  const proxy = await startProxy(t, settings);
  const base = largeBase();
  api.on(PULL, (request, response) => response.writeHead(403).end('{"message":"denied by a plugin"}'));
  await docker.build('large:dev', 'A', base);
  const { digest } = await proxy.manifest('large:dev');
  await waitFor('the push', () => methodsOf(proxy).length === 2);
  t.equal((await proxy.manifest('large:dev')).digest, digest, 'which does not change the digest');
  await docker.build('large:dev', 'B', base);
  await proxy.pull('large:dev');
  t.same(methodsOf(proxy), ['export', 'push', 'push']);
});

await t.test("the user's own pushes are compressed as ever, and their digest is still served", async (t) => {
  const registry = await startRegistry(t);
  const host = `localhost:${registry.port}`;
  const proxy = await startProxy(t, { ...settings, registries: { [host]: { upstream: 'none' } } });
  await docker.build(`${host}/large:dev`, 'A', largeBase());
  await proxy.pull(`${host}/large:dev`);
  await warmedUp(proxy);

  await docker('push', `${host}/large:dev`);
  const theirs = await registry.send('/v2/large/manifests/dev');
  await checkTypes(t, theirs.json, (digest) => registry.send(`/v2/large/blobs/${digest}`));
  t.equal((await proxy.pull(`${host}/large@${theirs.digest}`)).digest, theirs.digest);
});

await t.test('a push to the proxy itself is compressed too', async (t) => {
  const proxy = await startProxy(t, { docker: settings.docker });
  const name = `localhost:${proxy.port}/large:dev`;
  await docker.build(name, 'A', largeBase());
  await proxy.direct('/v2/large/manifests/dev', { headers: { host: `localhost:${proxy.port}` } });
  await warmedUp(proxy);
  const digest = /digest: (\S+)/.exec(await docker('push', name))[1];
  const ask = (path) => proxy.direct(`/v2/large/${path}`, { headers: { host: `localhost:${proxy.port}` } });
  await checkTypes(t, (await ask(`manifests/${digest}`)).json, (blob) => ask(`blobs/${blob}`));
});

await t.test(
  'the temporary image is removed after a crash, and its layers go only to the daemon',
  async (t) => {
    const proxy = await startProxy(t, settings, { ownProcess: true });
    const reached = gate();
    await docker.build('large:dev', 'A', largeBase());
    const listing = await docker.listing();
    api.on(/-layers\/json/, () => reached.open());
    const { layers } = (await proxy.manifest('large:dev')).json;
    await reached;
    t.notSame(await docker.listing(), listing);
    t.equal((await proxy.direct(`/v2/autoregistry-delivery/blobs/${layers[1].digest}`)).status, 401);
    await proxy.stop('SIGKILL');
    api.heal();
    await proxy.start();
    await t.resolves(waitFor('the sweep', async () => (await docker.listing()).join() === listing.join()));
  },
);
