import { serverAt, startNode } from '../rig/containerd.js';
import { startDockerd } from '../rig/dockerd.js';
import { startDaemonFaults } from '../rig/faults.js';
import { image, index } from '../rig/images.js';
import { addNames } from '../rig/network.js';
import { testPki } from '../rig/pki.js';
import { file, run } from '../rig/processes.js';
import { startProxy } from '../rig/proxy.js';
import { ACCEPT, ALICE, startRegistry } from '../rig/registry.js';
import { answered, expectWarnings, fallback } from '../rig/warnings.js';

/** `pushTo: upstream`, and which clients can have a build published, on one set of engines. */
export async function publishing(t, set) {
  addNames('127.0.0.1', 'remote.registry.test');
  const backend = await startRegistry(t, { port: 4999 });
  const remote = await startRegistry(t, { auth: 'basic' });
  const REMOTE = `remote.registry.test:${remote.port}`;
  const { ca } = await testPki();
  const docker = await startDockerd(t, set, { env: { SSL_CERT_FILE: ca.certFile } });
  const api = await startDaemonFaults(t, docker);
  const credentials = { username: ALICE.username, passwordFile: file(ALICE.password) };
  const proxy = await startProxy(t, {
    listen: [':5000', ':3128'],
    docker: { host: api.url },
    registries: {
      'localhost:5000': { upstream: 'http://localhost:4999', pushTo: 'upstream' },
      [REMOTE]: { pushTo: 'upstream', local: ['team/**'], credentials, caFile: ca.certFile },
      'plain.registry.test:5001': { upstream: backend.url },
    },
  });
  const node = await startNode(t, set, {
    proxy,
    env: { HTTP_PROXY: proxy.url },
    hosts: {
      'localhost:5000': serverAt('http://127.0.0.1:3128'),
      'plain.registry.test:5001': serverAt('http://plain.registry.test:5001'),
    },
  });
  const pushes = () => api.count(/^POST .*\/push/);
  const atPort = (path, options) => proxy.direct(`/v2/${path}`, { ...options, headers: { accept: ACCEPT } });
  const APP = 'localhost:5000/app:dev';

  await t.test('the daemon pushes when the backend lacks the image or holds another version', async (t) => {
    await docker.build(APP, 'A');
    t.equal(await backend.digestOf('app:dev'), undefined, 'a build alone publishes nothing');
    await Promise.all(Array.from({ length: 10 }, () => atPort('app/manifests/dev', { method: 'HEAD' })));
    t.same([await node.pullAndRun(APP), pushes()], ['A', 1]);
    await docker.build(APP, 'B');
    t.same([await node.pullAndRun(APP), await node.pullAndRun(APP), pushes()], ['B', 'B', 2]);
  });

  await t.test('a backend that was wiped or overwritten is noticed, by tag and by digest', async (t) => {
    const digest = await backend.digestOf('app:dev');
    await backend.put('app:dev', await image());
    t.match(await atPort('app/manifests/dev'), { digest, source: 'local' });
    backend.wipe();
    t.equal((await atPort('app/manifests/dev')).digest, digest);
    backend.wipe();
    t.equal((await atPort(`app/manifests/${digest}`)).digest, digest);
    t.equal(await node.pullAndRun(APP), 'B');
  });

  await t.test("all else passes through, with the backend's errors", async (t) => {
    expectWarnings(t, answered(502));
    const theirs = await backend.put('theirs:1', await image());
    t.same((await atPort('theirs/manifests/1')).body, theirs.bytes);
    for (const path of [
      '',
      '_catalog',
      'app/tags/list',
      'none/manifests/1',
      'none/tags/list',
      `none/blobs/${theirs.digest}`,
    ]) {
      const [through, straight] = [await atPort(path), await backend.send(`/v2/${path}`)];
      t.same([through.status, through.text], [straight.status, straight.text], path);
    }
    await backend.stop();
    t.match(await atPort('theirs/manifests/1'), { status: 502, reason: /cannot reach localhost:4999/ });
    await backend.start();
  });

  await t.test('docker push and docker compose push pass through, and start no push of ours', async (t) => {
    const before = pushes();
    await docker.build('localhost:5000/hand:1', 'by hand');
    await docker('push', 'localhost:5000/hand:1');
    await docker.build('localhost:5000/composed:1', 'composed');
    const compose = file(
      'services:\n  app: {image: "localhost:5000/composed:1", build: .}\n',
      'compose.yaml',
    );
    await run(['docker-compose', '-p', 'test', '-f', compose, 'push'], docker.cliOptions());
    t.same(
      [
        await node.pullAndRun('localhost:5000/hand:1'),
        await node.pullAndRun('localhost:5000/composed:1'),
        pushes(),
      ],
      ['by hand', 'composed', before],
    );
    await backend.put('hand:1', await image());
    t.equal(
      await node.pullAndRun('localhost:5000/hand:1'),
      'by hand',
      'and what was pushed by hand counts as built here',
    );
  });

  await t.test("a remote registry gets listed repositories only, with the developer's login", async (t) => {
    expectWarnings(t, answered(502));
    await docker.build(`${REMOTE}/team/app:dev`, 'remote');
    t.equal(await node.pullAndRun(`${REMOTE}/team/app:dev`), 'remote');
    t.equal(await remote.digestOf('team/app:dev'), proxy.events('publish').at(-1).digest);
    await docker.build(`${REMOTE}/other/app:dev`, 'unlisted');
    await t.rejects(node.pull(`${REMOTE}/other/app:dev`), /not found/);
    await docker.build(`${REMOTE}/team/app:dev`, 'fails');
    api.on(/\/push/, (request, response) => response.end('{"status":"done"}'));
    await t.rejects(node.pull(`${REMOTE}/team/app:dev`), /daemon push failed: it ended without writing/);
    api.heal();
  });

  await t.test('an image that was only pulled never overwrites its tag', async (t) => {
    expectWarnings(t, fallback('upstream'));
    await docker('login', '-u', ALICE.username, '-p', ALICE.password, REMOTE);
    const multi = await remote.put(
      'team/multi:1',
      index([await image(), await image([10], { architecture: 'arm64' })]),
    );
    await remote.put('team/shared:1', await image());
    for (const name of ['multi', 'shared']) await docker('pull', `${REMOTE}/team/${name}:1`);
    const colleagues = await remote.put('team/shared:1', await image());
    const before = pushes();
    t.equal(
      (await proxy.manifest(`${REMOTE}/team/multi:1`, { headers: { accept: ACCEPT } })).digest,
      multi.digest,
    );
    t.equal(
      (await proxy.manifest(`${REMOTE}/team/shared:1`, { headers: { accept: ACCEPT } })).digest,
      colleagues.digest,
    );
    t.match(await proxy.cliJson('why', `${REMOTE}/team/shared:1`), {
      source: 'upstream',
      rule: /was pulled from there/,
    });
    t.equal(pushes(), before);
    await docker.build(`${REMOTE}/team/shared:1`, 'but a build does');
    t.equal(await node.pullAndRun(`${REMOTE}/team/shared:1`), 'but a build does');
  });

  await t.test('a plain-HTTP registry works through HTTP_PROXY', async (t) => {
    await docker.build('plain.registry.test:5001/app:dev', 'plain');
    t.equal(await node.pullAndRun('plain.registry.test:5001/app:dev'), 'plain');
    await t.resolves(node.pull('plain.registry.test:5001/theirs:1'));
  });

  await t.test('by default, the port is a registry that serves localhost:PORT', async (t) => {
    const plain = await startProxy(t, { docker: { host: docker.host } });
    const name = `localhost:${plain.port}/app:dev`;
    await docker.build(name, 'default');
    t.equal(await node.pullAndRun(name), 'default');
    await docker('push', name);
    t.match(plain.events('push').at(-1), { image: name });
  });
}
