import '../rig/isolate.js';
import t from 'tap';
import { startNode } from '../rig/containerd.js';
import { startDockerd } from '../rig/dockerd.js';
import { SETS } from '../rig/engines.js';
import { startProxy } from '../rig/proxy.js';
import { startRegistry } from '../rig/registry.js';

const source = await startRegistry(t);
const SOURCE = `127.0.0.1:${source.port}`;
const dockers = { old: await startDockerd(t, 'old'), new: await startDockerd(t, 'new') };
const registries = { 'docker.io': { upstream: 'none' }, [SOURCE]: { upstream: 'none' } };
const platforms = (list) => ({ args: ['--platform', list] });

for (const transfer of ['auto', 'push', 'export']) {
  await t.test(`multi-platform images with transfer: ${transfer}`, async (t) => {
    const docker = dockers.new;
    const proxy = await startProxy(t, {
      registries,
      docker: { host: docker.host, transfer, prewarm: false },
    });
    const nodes = await Promise.all(SETS.map((set) => startNode(t, set, { proxy })));
    const id = await docker.build('whole:dev', `whole ${transfer}`, platforms('linux/arm64,linux/amd64'));
    for (const node of nodes) t.equal(await node.pullAndRun('whole:dev'), `whole ${transfer}`);
    t.equal((await proxy.manifest('whole:dev')).digest, id);
    t.equal(proxy.events('delivery').length, 1, 'a whole one is delivered once');

    const remote = `${SOURCE}/partial:${transfer}`;
    await docker.build(remote, `partial ${transfer}`, platforms('linux/arm64,linux/amd64,linux/s390x'));
    await docker('push', remote);
    await docker('rmi', remote);
    await docker('builder', 'prune', '-af');
    await docker('pull', '--platform', 'linux/amd64', remote);
    await docker('tag', remote, 'partial:dev');
    for (const node of nodes) t.equal(await node.pullAndRun('partial:dev'), `partial ${transfer}`);
    t.equal(proxy.events('delivery').length, 2, 'and so is one that is partly present');
    await docker('pull', '--platform', 'linux/arm64', remote);
    for (const node of nodes) t.equal(await node.pullAndRun('partial:dev'), `partial ${transfer}`);
    if (transfer !== 'push')
      t.equal(
        (await proxy.pull('partial:dev')).config.architecture,
        'arm64',
        'a platform that came later is served too',
      );
  });
}

for (const set of SETS) {
  await t.test(`pulls by digest from the ${set} daemon`, async (t) => {
    const docker = dockers[set];
    const proxy = await startProxy(t, { registries, docker: { host: docker.host } });
    const node = await startNode(t, set, { proxy, hosts: { [SOURCE]: `server = "${proxy.url}"\n[host]\n` } });
    const name = `${SOURCE}/pinned-${set}`;
    await docker.build(`${name}:1`, `pinned ${set}`);
    await docker('push', `${name}:1`);
    const digest = await source.digestOf(`pinned-${set}:1`);
    await node.pull(`${name}:1@${digest}`);
    t.equal(await node.run(`${name}@${digest}`), `pinned ${set}`);
    await docker.build(`${name}:1`, 'rebuilt');
    t.equal((await proxy.pull(`${name}@${digest}`)).digest, digest, 'a rebuild does not change it');
    t.equal((await proxy.manifest(`${name}@sha256:${'1'.repeat(64)}`)).status, 404);
  });
}

await t.test(
  "a digest that the classic store can't reproduce is not answered with other bytes",
  async (t) => {
    const proxy = await startProxy(t, { registries, docker: { host: dockers.old.host } });
    const digest = await source.digestOf('partial:auto');
    await dockers.old('pull', `${SOURCE}/partial@${digest}`);
    const before = await dockers.old.listing();
    t.equal((await proxy.manifest(`${SOURCE}/partial@${digest}`)).status, 404);
    t.same(await dockers.old.listing(), before);
  },
);
