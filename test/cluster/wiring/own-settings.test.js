// What a cluster pulled before it was wired, it pulls after.
import '../../rig/isolate.js';
import { appendFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import t from 'tap';
import { startDockerd } from '../../rig/dockerd.js';
import { DELIVERY, startDaemonFaults } from '../../rig/faults.js';
import { ask } from '../../rig/http.js';
import { image } from '../../rig/images.js';
import { startTinyproxy } from '../../rig/peers.js';
import { file, folder, listen, run, waitFor } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';
import { ALICE, htpasswd, startRegistry } from '../../rig/registry.js';
import { K3S_CERTS, prepareStandIns, startStandIn, SYSTEMCTL } from '../../rig/stand-ins/node.js';
import { answered, expectWarnings } from '../../rig/warnings.js';

const GATEWAY = '172.31.0.1';
const docker = await startDockerd(t, 'old');
await prepareStandIns(docker);
const api = await startDaemonFaults(t, docker);
const [hub, mirror, closed] = [
  await startRegistry(t),
  await startRegistry(t),
  await startRegistry(t, { auth: 'basic', tls: false }),
];
await hub.put('library/public:1', await image());
await mirror.put('library/mirrored:1', await image());
await mirror.put('library/app:dev', await image());
await closed.put('team/tool:1', await image());

/** Lets nodes reach a server that listens on loopback. */
async function offered({ port }) {
  const server = createServer((socket) =>
    socket.pipe(connect(port, '127.0.0.1').on('error', () => {})).pipe(socket),
  );
  return `${GATEWAY}:${await listen(t, server, 0, GATEWAY)}`;
}
const [MIRROR, CLOSED, CORPORATE] = [
  await offered(mirror),
  await offered(closed),
  await offered(await startTinyproxy(t)),
];
const registries = { 'docker.io': hub.settings, [CLOSED]: closed.settings };
const proxy = await startProxy(t, {
  registries,
  docker: { host: api.url, prewarm: false },
  cluster: { refreshNodes: false, rollout: 'off' },
});
const REGISTRY = 'plugins."io.containerd.grpc.v1.cri".registry';
await docker.build('app:dev', 'A');

for (const set of ['old', 'new']) {
  await t.test(`a mirror and a login stay, and never stand in for a build (${set})`, async (t) => {
    expectWarnings(t, answered(502), answered(404), answered(401));
    const own = `[${REGISTRY}.configs."${CLOSED}".auth]\nusername = "${ALICE.username}"\npassword = "${ALICE.password}"\n`;
    const node = await startStandIn(docker, {
      flavour: 'k3d',
      cluster: set,
      name: `k3d-${set}-server-0`,
      set,
      own,
    });
    await node.sh(`mkdir -p ${K3S_CERTS} && cd ${K3S_CERTS} && mkdir _default ${CLOSED}
      echo '[host."http://${MIRROR}"]' > _default/hosts.toml; printf 'server = "http://${CLOSED}"\\n[host]' > ${CLOSED}/hosts.toml`);
    t.match(await proxy.cliJson('attach', set), [{ keptOwn: ['docker.io', CLOSED] }]);
    for (const name of ['mirrored:1', 'public:1', `${CLOSED}/team/tool:1`])
      await t.resolves(node.pull(name), name);
    await docker.build('app:dev', set);
    api.on(DELIVERY, (request, response) => response.end('{"error":"no space"}'));
    await t.rejects(node.pull('app:dev'), /502 daemon push failed: no space/);
    api.heal();
    t.equal(await node.runPod('app:dev'), set);
    await docker('rm', '-f', node.name);
  });
}

await t.test("a kind node's older mirror settings are carried over, and come back", async (t) => {
  const own = `[${REGISTRY}.mirrors."docker.io"]\nendpoint = ["http://${MIRROR}"]\n[${REGISTRY}.mirrors."localhost:5001"]\nendpoint = ["http://${MIRROR}"]\n`;
  const node = await startStandIn(docker, {
    flavour: 'kind',
    cluster: 'legacy',
    name: 'legacy-control-plane',
    set: 'old',
    own,
  });
  const state = () => node.sh('cd /etc/containerd; find . | sort; cat config.toml');
  const before = await state();
  t.match(await proxy.cliJson('attach', 'legacy'), [{ restarted: true }]);
  t.match(await proxy.cliJson('attach', 'legacy'), [{ restarted: false }]);
  await node.ready();
  for (const name of ['mirrored:1', 'localhost:5001/library/mirrored:1'])
    await t.resolves(node.pull(name), name);
  t.equal(await node.runPod('app:dev'), 'new');
  await proxy.cli('detach', 'legacy');
  t.equal(await state(), before);
  await docker('rm', '-f', node.name);
});

for (const set of ['old', 'new']) {
  await t.test(`settings in imported files stay, and those files are not written to (${set})`, async (t) => {
    expectWarnings(t, answered(404), answered(401));
    const imported = folder({
      'mirror.toml': `version = 2\n[${REGISTRY}.mirrors."vendor.test"]\nendpoint = ["http://${MIRROR}"]\n[${REGISTRY}.mirrors."${CLOSED}"]\nendpoint = ["http://${CLOSED}"]
[${REGISTRY}.configs."${CLOSED}".auth]\nusername = "${ALICE.username}"\npassword = "${ALICE.password}"\n`,
    });
    const volumes = [`${imported}:/etc/containerd/conf.d:ro`];
    const node = await startStandIn(docker, {
      flavour: 'kind',
      cluster: 'imports',
      name: 'imports-control-plane',
      set,
      volumes,
    });
    await node.sh(`sed -i '1a imports = ["/etc/containerd/conf.d/*"]' /etc/containerd/config.toml`);
    const before = await node.sh('cat /etc/containerd/config.toml');
    const attach = async () => (await (await proxy.operations()).attach({ cluster: 'imports' })).results;
    t.match(
      [await attach(), await attach()],
      [[{ restarted: true, keptOwn: [CLOSED] }], [{ restarted: false }]],
    );
    for (const name of ['vendor.test/library/mirrored:1', `${CLOSED}/team/tool:1`])
      await t.resolves(node.pull(name), name);
    t.equal(await node.runPod('app:dev'), 'new');

    appendFileSync(
      join(imported, 'mirror.toml'),
      `[${REGISTRY}.mirrors."later.test"]\nendpoint = ["http://${MIRROR}"]\n[${REGISTRY}.configs."later.test".auth]\nusername = "u"\n`,
    );
    t.match(await attach(), [{ restarted: true }]);
    await t.resolves(node.pull('later.test/library/mirrored:1'), 'a later change to them counts');
    await proxy.cli('detach', 'imports');
    t.equal(await node.sh('cat /etc/containerd/config.toml'), before);
    await docker('rm', '-f', node.name);
  });
}

await t.test('a node whose CRI does not start with our settings gets its own files back', async (t) => {
  const node = await startStandIn(docker, { flavour: 'kind', cluster: 'frail', name: 'frail-control-plane' });
  // As a tool might that adds its mirror at each start.
  const mirrored = `grep -q config_path $config && printf '[${REGISTRY}.mirrors."a.test"]\\nendpoint = ["http://a.test"]\\n' >> $config`;
  await run(['docker', 'exec', '-i', node.name, 'sh', '-c', 'cat > /sbin/systemctl'], {
    ...docker.cliOptions(),
    input: SYSTEMCTL.replace('old=', `config=/etc/containerd/config.toml\n${mirrored}\nold=`),
  });
  const state = () =>
    node.sh('find /etc/containerd /etc/autoregistry 2>&1 | sort; cat /etc/containerd/config.toml');
  const before = await state();
  t.match(await proxy.cli('attach', 'frail'), {
    code: 1,
    stderr: /started without CRI: .*mirrors.*; it has its own files back/,
  });
  t.equal(await state(), before);
  await t.resolves(node.has('probe'), 'CRI answers');
  await docker('rm', '-f', node.name);
});

await t.test(
  "another tool's change to a hosts.toml is mended by itself, and its mirror is kept",
  async (t) => {
    expectWarnings(t, answered(404));
    const node = await startStandIn(docker, { flavour: 'k3d', cluster: 'busy', name: 'k3d-busy-server-0' });
    await proxy.cli('attach', 'busy');
    await t.resolves(node.pull('registry-1.docker.io/library/public:1'), "Docker Hub's long name is wired");
    const path = `${K3S_CERTS}/docker.io/hosts.toml`;
    const changes = {
      appended: `echo '[host."http://${MIRROR}"]' >> ${path}`,
      removed: `rm -r ${K3S_CERTS}/docker.io`,
      overwritten: `echo '[host."http://${MIRROR}"]' > ${path}`,
    };
    for (const [title, change] of Object.entries(changes)) {
      const wirings = proxy.events('wired').length;
      await node.sh(change);
      await waitFor('the mending', () => proxy.events('wired').length > wirings);
      await node.pull('app:dev');
      t.equal(await node.runPod('app:dev'), 'new', title);
      if (title !== 'removed') await t.resolves(node.pull('mirrored:1'));
    }
    const watchers = () => node.sh("ps | grep -c '[a]wait-change' || true");
    await proxy.cli('detach', 'busy');
    await t.resolves(waitFor('its watcher to end', async () => (await watchers()) === '0'));
    await docker('rm', '-f', node.name);
  },
);

await t.test(
  'hosts files that are mounted from the host stay in force, and are not written to',
  async (t) => {
    const own = folder({ 'docker.io/hosts.toml': `[host."http://${MIRROR}"]\n` });
    const node = await startStandIn(docker, {
      flavour: 'minikube',
      name: 'mounted',
      volumes: [`${own}:/etc/containerd/certs.d:ro`],
    });
    t.match(await proxy.cliJson('attach', 'mounted'), [
      { keptOwn: ['docker.io'], setAside: [/a copy is in force/] },
    ]);
    await t.resolves(node.pull('mirrored:1'));
    t.equal(await node.runPod('app:dev'), 'new');
    await proxy.cli('detach', 'mounted');
    t.equal(await node.sh('cat /etc/containerd/certs.d/*/*'), `[host."http://${MIRROR}"]`);
    await docker('rm', '-f', node.name);
  },
);

await t.test("a node's own proxy stays, and does not come between it and us", async (t) => {
  const env = [
    `HTTP_PROXY=http://${CORPORATE}`,
    `HTTPS_PROXY=http://${CORPORATE}`,
    'NO_PROXY=localhost,.svc',
  ];
  const node = await startStandIn(docker, {
    flavour: 'kind',
    cluster: 'corp',
    name: 'corp-control-plane',
    env,
  });
  t.match(await proxy.cliJson('attach', 'corp'), [{ server: `http://autoregistry.svc:${proxy.port}` }]);
  await node.ready();
  t.equal(await node.runPod('app:dev'), 'new');
  await docker('rm', '-f', node.name);
});

await t.test('a gateway with logins and TLS', async (t) => {
  await proxy.restart({ tls: true, access: { users: file(htpasswd([ALICE])) } });
  for (const set of ['old', 'new']) {
    const node = await startStandIn(docker, {
      flavour: 'k3d',
      cluster: 'team',
      name: 'k3d-team-server-0',
      set,
    });
    t.match(await proxy.cliJson('attach', 'team'), [{ server: /^https:/ }]);
    t.equal(await node.runPod('app:dev'), 'new');
    await t.resolves(node.pull(`${CLOSED}/team/tool:1`, ALICE), 'a pull secret still has its header');
    await docker('restart', '-t', '0', node.name);
    await t.resolves(waitFor('a pull after a restart', () => node.pull('public:1'), 60, 500));
    t.match((await proxy.cliJson('doctor')).at(-1), { name: `node ${node.name}`, status: 'ok' });
    const token = /"(k3d-team\.\w+)"/.exec(await node.sh(`cat ${K3S_CERTS}/docker.io/hosts.toml`))[1];
    const statusWith = async (value) =>
      (
        await ask(`https://127.0.0.1:${proxy.port}/api/status`, {
          ca: proxy.ca,
          headers: { 'x-autoregistry-node': value },
        })
      ).status;
    t.same([await statusWith(token), await statusWith(token.replace('team', 'other'))], [200, 401]);
    await docker('rm', '-f', node.name);
  }
});
