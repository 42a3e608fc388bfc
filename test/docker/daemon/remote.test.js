import '../../rig/isolate.js';
import { appendFileSync, mkdirSync, readFileSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { tools } from '../../rig/clients.js';
import { serverAt, startNode } from '../../rig/containerd.js';
import { context, startDockerd } from '../../rig/dockerd.js';
import { engines, envOf, SETS } from '../../rig/engines.js';
import { startDaemonFaults } from '../../rig/faults.js';
import { otherHost } from '../../rig/network.js';
import { certificate, testPki } from '../../rig/pki.js';
import { accepts, file, folder, freePort, run, start, waitFor } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';
import { startRegistry } from '../../rig/registry.js';
import { answered, expectWarnings } from '../../rig/warnings.js';

const registries = { 'docker.io': { upstream: 'none' } };
const methodsOf = (proxy) => proxy.events('delivery').map(({ method }) => method);

for (const set of SETS) {
  await t.test(`a ${set} daemon in a network of its own, as in a VM`, async (t) => {
    const { netns } = await otherHost();
    const docker = await startDockerd(t, set, { netns });
    const api = await startDaemonFaults(t, docker);
    const backend = await startRegistry(t);
    const port = await freePort();
    const published = `localhost:${port}`;
    const proxy = await startProxy(
      t,
      {
        listen: `:${port}`,
        docker: { host: api.url, prewarm: false },
        registries: { ...registries, [published]: { upstream: backend.url, pushTo: 'upstream' } },
      },
      { ownProcess: true },
    );
    const node = await startNode(t, set, { proxy, hosts: { [published]: serverAt(proxy.url) } });

    await t.test('delivers by export, with repeated layers, and writes no layer again', async (t) => {
      const repeated = {
        files: { same: 'same' },
        steps: 'COPY same /same\nCOPY same /same\nCOPY same /same',
      };
      await docker.build('app:dev', 'A', repeated);
      const before = await docker.listing();
      t.equal(await node.pullAndRun('app:dev'), 'A');
      t.same(await docker.listing(), before);
      let { json } = await proxy.manifest('app:dev');
      if (json.manifests) ({ json } = await proxy.manifest(`app@${json.manifests[0].digest}`));
      t.ok(
        new Set(json.layers.map(({ digest }) => digest)).size < json.layers.length,
        'the image does repeat a layer',
      );
      const written = () =>
        Number(/wchar: (\d+)/.exec(readFileSync(`/proc/${proxy.process.child.pid}/io`, 'utf8'))[1]);
      await docker.build('app:dev', 'B', repeated);
      const writtenBefore = written();
      await proxy.manifest('app:dev');
      t.ok(written() - writtenBefore < statSync(proxy.blobPath(json.layers[0].digest)).size / 4);
      t.equal(await node.pullAndRun('app:dev'), 'B');
      t.same(
        [methodsOf(proxy), api.count(/distribution/), api.count(/push/)],
        [['export', 'export'], 1, 0],
        'and remembers not to push',
      );
    });

    await t.test('reaches a localhost backend in place of the daemon', async (t) => {
      await docker.build(`${published}/app:dev`, 'published');
      t.equal(await node.pullAndRun(`${published}/app:dev`), 'published');
      t.equal(await backend.digestOf('app:dev'), proxy.events('publish')[0].digest);
    });

    await t.test("never pushes to another registry that has the proxy's port in the VM", async (t) => {
      const config = { version: 0.1, storage: { inmemory: {} }, http: { addr: `127.0.0.1:${port}` } };
      const other = start(['docker-registry', 'serve', file(JSON.stringify(config))], { netns });
      await waitFor('the other registry', () => other.output.includes('listening on'));
      await proxy.restart();
      await docker.build('app:dev', 'C');
      t.equal(await node.pullAndRun('app:dev'), 'C');
      t.match(other.stdout, /"GET \/v2\//);
      t.notMatch(other.stdout, /"(POST|PUT)/);
      await other.stop();
    });

    await t.test('falls back where packets are dropped; transfer: push says why it cannot', async (t) => {
      expectWarnings(t, answered(502));
      await run(['nft', '-f', '-'], {
        netns,
        input: `table inet t { chain c { type filter hook input priority 0; tcp dport ${port} drop; }; }`,
      });
      await proxy.restart({}, { daemonProbe: 500 });
      await docker.build('app:dev', 'D');
      t.equal(await node.pullAndRun('app:dev'), 'D');
      await run(['nft', 'flush', 'ruleset'], { netns });
      await proxy.restart({ docker: { host: api.url, transfer: 'push', prewarm: false } });
      await docker.build('app:dev', 'E');
      await t.rejects(node.pull('app:dev'), /cannot reach the proxy's loopback port/);
    });
  });
}

await t.test('every way to name a daemon', async (t) => {
  const { ca, server } = await testPki();
  const client = await certificate({ issuer: ca });
  const certs = folder({ 'ca.pem': ca.cert, 'cert.pem': client.cert, 'key.pem': client.key });
  const tcp = `tcp://127.0.0.1:${await freePort()}`;
  const docker = await startDockerd(t, 'old', {
    args: [
      '-H',
      tcp,
      '--tlsverify',
      '--tlscacert',
      ca.certFile,
      '--tlscert',
      server.certFile,
      '--tlskey',
      server.keyFile,
    ],
  });
  const id = await docker.build('app:dev', 'here');
  async function works(t, env, source, home) {
    const proxy = await startProxy(
      t,
      { registries, docker: {} },
      { env: { DOCKER_HOST: undefined, ...env }, home },
    );

    const { msg } = await proxy.logged('daemon-found');
    for (const part of [/^using Docker 20/, source]) t.match(msg, part);
    t.equal((await proxy.pull('app:dev')).json.config.digest, id);
    return proxy;
  }

  await t.test('tcp with TLS', (t) =>
    works(t, { DOCKER_HOST: tcp, DOCKER_TLS_VERIFY: '1', DOCKER_CERT_PATH: certs }, `${tcp} (DOCKER_HOST)`),
  );

  await t.test('a context, and a switch to another while running', async (t) => {
    const env = { DOCKER_CONFIG: folder(), DOCKER_HOST: undefined };
    await run(
      [
        'docker',
        'context',
        'create',
        'remote',
        '--docker',
        `host=${tcp},ca=${ca.certFile},cert=${client.certFile},key=${client.keyFile}`,
      ],
      { env },
    );
    await run(['docker', 'context', 'use', 'remote'], { env });
    const proxy = await works(t, env, 'Docker context remote');
    expectWarnings(t, 'daemon-down');
    const other = await startDockerd(t, 'old');
    const otherId = await other.build('app:dev', 'there');
    await run(['docker', 'context', 'create', 'other', '--docker', `host=${other.host}`], { env });
    await run(['docker', 'context', 'use', 'other'], { env });
    t.equal((await proxy.pull('app:dev')).json.config.digest, otherId);
  });

  await t.test("Colima's usual socket", async (t) => {
    const home = folder({ '.colima/default/.keep': '' });
    symlinkSync(docker.socket, join(home, '.colima/default/docker.sock'));
    await works(t, {}, "Colima's usual socket", home);
  });

  await t.test('ssh', async (t) => {
    const keys = folder();
    const port = await freePort();
    for (const name of ['host', 'user'])
      await run(['ssh-keygen', '-q', '-t', 'ed25519', '-N', '', '-f', join(keys, name)]);
    for (const path of ['/run/sshd', '/etc/ssh']) mkdirSync(path, { recursive: true });
    // These files are this namespace's own. Root's home moves, so that no real ~/.ssh is read.
    writeFileSync('/etc/passwd', `root:*:0:0::${keys}:/bin/sh\nsshd:*:999:999::/run/sshd:/bin/false\n`);
    appendFileSync(
      '/etc/ssh/ssh_config',
      `Host build\nHostName 127.0.0.1\nIdentityFile ${keys}/user\nStrictHostKeyChecking accept-new\n`,
    );
    const config = `ListenAddress 127.0.0.1:${port}\nHostKey ${keys}/host\nAuthorizedKeysFile ${keys}/user.pub\nStrictModes no\nSetEnv PATH=${envOf().PATH}\n`;
    const sshd = start([join(engines, 'old/usr/sbin/sshd'), '-D', '-e', '-f', file(config)]);
    t.teardown(() => sshd.stop());
    await waitFor(
      () => `sshd: ${sshd.output}`,
      () => accepts(port, '127.0.0.1'),
    );
    await works(t, { DOCKER_HOST: `ssh://root@build:${port}${docker.socket}` }, 'ssh://root@build');
  });
});

await t.test("Podman's service, with its localhost/ prefix", async (t) => {
  const { podman, startPodmanService } = tools();
  const host = await startPodmanService(t);
  for (const transfer of ['auto', 'push']) {
    await t.test(`transfer: ${transfer}`, async (t) => {
      const proxy = await startProxy(t, {
        registries: { ...registries, 'ghcr.io': { upstream: 'none' } },
        docker: { host, transfer, prewarm: false },
      });
      const node = await startNode(t, 'new', { proxy });
      for (const [name, mark] of [
        ['app:dev', 'A'],
        ['app:dev', 'B'],
        ['team/app:dev', 'C'],
        ['ghcr.io/acme/tool:dev', 'D'],
      ]) {
        await podman('build', '-t', name, context(`${transfer} ${mark}`));
        const before = await podman('images', '--format', '{{.Repository}} {{.Tag}} {{.ID}}');
        t.equal(await node.pullAndRun(name), `${transfer} ${mark}`);
        t.equal(await podman('images', '--format', '{{.Repository}} {{.Tag}} {{.ID}}'), before);
      }
      await node.pull('app:dev');
      t.equal(proxy.events('delivery').length, 4);
      t.equal((await proxy.manifest('tool:dev')).status, 404, 'a part of a name is not the name');
      await proxy.logged('daemon-found');
      const images = async () => (await podman('images', '-aq')).split('\n').sort();
      const before = await images();
      t.match((await proxy.cli('doctor', '--live')).stdout, /ok +build.*\nok +delivery[^]*ok +clean-up/);
      t.same(await images(), before);
    });
  }
});
