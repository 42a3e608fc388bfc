import '../../rig/isolate.js';
import t from 'tap';
import { startNode } from '../../rig/containerd.js';
import { startDockerd } from '../../rig/dockerd.js';
import { SETS } from '../../rig/engines.js';
import { image, index } from '../../rig/images.js';
import { startProxy } from '../../rig/proxy.js';
import { ACCEPT, startRegistry } from '../../rig/registry.js';
import { answered, expectWarnings } from '../../rig/warnings.js';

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

await t.test('a build for one foreign platform runs where docker run would run it', async (t) => {
  const docker = dockers.new;
  const proxy = await startProxy(t, { registries, docker: { host: docker.host } });
  const nodes = await Promise.all(SETS.map((set) => startNode(t, set, { proxy })));
  const builds = [
    ['linux/arm64'],
    ['linux/amd64/v3'],
    ['linux/riscv64', '--provenance=mode=max'],
    ['linux/arm/v7', '--provenance=false'],
  ];
  for (const args of builds) {
    await docker.build('foreign:dev', args[0], { args: ['--platform', ...args] });
    for (const node of nodes) t.equal(await node.pullAndRun('foreign:dev'), args[0]);
  }

  expectWarnings(t, answered(502));
  await docker.build('misfit:dev', 'misfit', platforms('linux/arm64,linux/s390x'));
  for (const node of nodes)
    await t.rejects(
      node.pull('misfit:dev'),
      /is for linux.arm64 and linux.s390x, and this node is linux.amd64/,
    );
});

await t.test('a client gets its own platform, whichever the daemon pulled', async (t) => {
  const architectures = ['amd64', 'arm64', 's390x'];
  const multi = await source.put(
    'multi:1',
    index(await Promise.all(architectures.map((architecture) => image([100], { architecture })))),
  );
  for (const [set, architecture] of [
    ['old', 'amd64'],
    ['old', 'arm64'],
    ['new', 'amd64'],
    ['new', 'arm64'],
  ]) {
    const docker = dockers[set];
    await docker('pull', '--platform', `linux/${architecture}`, `${SOURCE}/multi:1`);
    const proxy = await startProxy(t, {
      registries: { [SOURCE]: { upstream: source.url } },
      docker: { host: docker.host },
    });
    const answer = await proxy.direct(`/v2/multi/manifests/1?ns=${SOURCE}`, { headers: { accept: ACCEPT } });
    t.equal(answer.digest, multi.digest, `the ${set} daemon pulled ${architecture}`);
    await docker('rmi', `${SOURCE}/multi:1`);
  }
});
