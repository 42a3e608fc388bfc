// Each form in which a daemon can hold an image is delivered.
import '../../rig/isolate.js';
import { join } from 'node:path';
import t from 'tap';
import { tools } from '../../rig/clients.js';
import { serverAt, startNode } from '../../rig/containerd.js';
import { context, startDockerd } from '../../rig/dockerd.js';
import { SETS } from '../../rig/engines.js';
import { startDaemonFaults } from '../../rig/faults.js';
import { folder, gate } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';
import { startRegistry } from '../../rig/registry.js';

const registries = { 'docker.io': { upstream: 'none' } };
const dockers = { old: await startDockerd(t, 'old'), new: await startDockerd(t, 'new') };
const { skopeo } = tools();
const archive = () => join(folder(), 'image.tar');

/** Each gives the daemon an image that is named `name` and prints it. */
const builtWith = (options) => (docker, name) =>
  docker.build(name, name, { args: ['--output', `type=image,force-compression=true,${options}`] });
const loadedWith =
  (...flags) =>
  async (docker, name) => {
    const [saved, converted] = [archive(), archive()];
    await dockers.old.build('seed:1', name);
    await dockers.old('save', '-o', saved, 'seed:1');
    await skopeo(
      'copy',
      ...flags,
      `docker-archive:${saved}`,
      `oci-archive:${converted}:docker.io/library/${name}`,
    );
    await docker('load', '-i', converted);
  };
async function containerOf(docker, name) {
  await docker.build('seed:1', name);
  return docker('create', '--network', 'none', 'seed:1');
}
const IN_BOTH_STORES = {
  committed: async (docker, name) => docker('commit', await containerOf(docker, name), name),
  async imported(docker, name) {
    const path = archive();
    await docker('export', '-o', path, await containerOf(docker, name));
    await docker('import', '--change', 'CMD ["/bin/busybox", "cat", "/mark"]', path, name);
  },
};
const FORMS = {
  old: IN_BOTH_STORES,
  new: {
    ...IN_BOTH_STORES,
    zstd: builtWith('compression=zstd,oci-mediatypes=true'),
    'zstd-docker-types': builtWith('compression=zstd,oci-mediatypes=false'),

    uncompressed: builtWith('compression=uncompressed'),
    'docker-types': builtWith('oci-mediatypes=false'),
    'loaded-zstd': loadedWith('--dest-compress-format', 'zstd'),
    'loaded-uncompressed': loadedWith('--dest-oci-accept-uncompressed-layers'),
  },
};

for (const set of SETS) {
  await t.test(`the ${set} daemon's images`, async (t) => {
    const docker = dockers[set];
    const ways = await Promise.all(
      ['auto', 'export'].map(async (transfer) => {
        const proxy = await startProxy(t, { registries, docker: { host: docker.host, transfer } });
        return { transfer, node: await startNode(t, 'new', { proxy }) };
      }),
    );
    for (const [form, make] of Object.entries(FORMS[set])) {
      const name = `form:${form}`;
      await make(docker, name);
      for (const { transfer, node } of ways)
        t.equal(await node.pullAndRun(name), name, `${form}, with transfer: ${transfer}`);
    }
  });
}

await t.test('if a push fails, the image is exported', async (t) => {
  const engine = await startDaemonFaults(t, dockers.new);
  const proxy = await startProxy(t, { registries, docker: { host: engine.url } });
  engine.on(/^POST .*\/push/, (request, response) =>
    response.end('{"error":"no","errorDetail":{"message":"unsupported media type"}}\n'),
  );
  const node = await startNode(t, 'new', { proxy });
  t.equal(await node.pullAndRun('form:zstd'), 'form:zstd');
  t.match((await proxy.logged('delivery-retry')).msg, /trying to export .*unsupported media type/);
});

await t.test("Podman's localhost/ names work as it shows them, with no setting", async (t) => {
  const { podman, startPodmanService } = tools();
  const proxy = await startProxy(t, { docker: { host: await startPodmanService(t) } });
  const node = await startNode(t, 'new', { proxy, hosts: { localhost: serverAt(proxy.url) } });
  for (const [name, format] of [
    ['myapp:dev', 'oci'],
    ['team/myapp:dev', 'docker'],
  ]) {
    for (const mark of ['first', 'second']) {
      await podman('build', '-q', '--format', format, '-t', name, context(mark));
      t.equal(await node.pullAndRun(`localhost/${name}`), mark);
    }
    t.equal(await node.pullAndRun(name), 'second');
  }
});

for (const set of SETS) {
  await t.test(`an image with zstd layers leaves the ${set} Podman`, async (t) => {
    const [{ podman, startPodmanService }, registry] = [tools(undefined, { set }), await startRegistry(t)];
    const theirs = `127.0.0.1:${registry.port}/base:1`;
    await dockers.old.build('seed:1', 'packed');
    const flags = ['--dest-tls-verify=false', '--format', 'oci', '--dest-compress-format', 'zstd'];
    await skopeo(
      'copy',
      ...flags,
      '--src-daemon-host',
      dockers.old.host,
      'docker-daemon:seed:1',
      `docker://${theirs}`,
    );
    await podman('pull', '--tls-verify=false', theirs);
    await podman('tag', theirs, 'myapp:dev');
    const proxy = await startProxy(t, { registries, docker: { host: await startPodmanService(t) } });
    t.equal(await (await startNode(t, 'new', { proxy })).pullAndRun('myapp:dev'), 'packed');
  });
}

await t.test('a localhost/ name is found by a pull that comes before the proxy has met Podman', async (t) => {
  const { podman, startPodmanService } = tools();
  const service = await startPodmanService(t);
  await podman('build', '-q', '-t', 'early:dev', context('early'));
  const engine = await startDaemonFaults(t, { socket: service.replace('unix://', '') });
  const released = gate();
  engine.on(/./, (request, response, pass) => released.then(() => pass()));
  const proxy = await startProxy(t, { docker: { host: engine.url } });
  const pulling = proxy.direct('/v2/early/manifests/dev?ns=localhost');
  await proxy.direct('/healthz');
  released.open();
  t.match(await pulling, { status: 200, source: 'local' });
});
