import { randomBytes } from 'node:crypto';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync, gzipSync } from 'node:zlib';
import { tools } from '../rig/clients.js';
import { startNode } from '../rig/containerd.js';
import { context, startDockerd } from '../rig/dockerd.js';
import { content, image, index, layer } from '../rig/images.js';
import { addNames } from '../rig/network.js';
import { testPki } from '../rig/pki.js';
import { folder, run, waitFor } from '../rig/processes.js';
import { startProxy, urlOf } from '../rig/proxy.js';
import { ACCEPT, ALICE, startRegistry } from '../rig/registry.js';
import { answered, expectWarnings, fallback, notice } from '../rig/warnings.js';

/** The rarer cases of who answers for a tag, on one set of engines. */
export async function answers(t, set) {
  addNames('127.0.0.1', 'up.registry.test', 'out.registry.test', 'locked.registry.test');
  const [upstream, backend] = [await startRegistry(t, { tls: true }), await startRegistry(t, { tls: true })];
  const locked = await startRegistry(t, { auth: 'basic' });
  const [UP, OUT, LOCKED] = [
    `up.registry.test:${upstream.port}`,
    `out.registry.test:${backend.port}`,
    `locked.registry.test:${locked.port}`,
  ];
  const { ca } = await testPki();
  const registries = {
    [UP]: { caFile: ca.certFile },
    [LOCKED]: { caFile: ca.certFile },
    [OUT]: { caFile: ca.certFile, pushTo: 'upstream', local: ['**'] },
    'docker.io': { upstream: 'none' },
    'dev.registry.test': { upstream: 'none' },
  };
  const proxy = await startProxy(t, { registries });
  // The daemon itself goes through the proxy.
  const docker = await startDockerd(t, set, { env: { HTTPS_PROXY: proxy.url, SSL_CERT_FILE: proxy.caFile } });
  t.teardown(() => proxy.stop());
  const withDaemon = (more) => ({ docker: { host: docker.host, prewarm: false, ...more } });
  await proxy.restart(withDaemon());
  const node = await startNode(t, set, { proxy });
  const { crane, oras } = tools(proxy);
  const asPuller = { headers: { accept: ACCEPT } };

  await t.test("docker build --pull builds on upstream's base, and publishes nothing", async (t) => {
    for (const [host, registry] of [
      [UP, upstream],
      [OUT, backend],
    ]) {
      const base = await registry.put('base:1', await image());
      await docker.build(`${host}/base:1`, 'experiment');
      const build = [
        'docker',
        'build',
        '--pull',
        '-t',
        'child:1',
        folder({ Dockerfile: `FROM ${host}/base:1\nLABEL a=b\n` }),
      ];
      await run(build, docker.cliOptions({ env: { DOCKER_BUILDKIT: '1' } }));
      t.match(await docker('inspect', '-f', '{{.RootFS.Layers}}', 'child:1'), base.layers[0].diffId);
      t.equal(await registry.digestOf('base:1'), base.digest);
    }
  });

  await t.test("tools retag and copy the registry's image, and their checks publish nothing", async (t) => {
    for (const [host, registry] of [
      [UP, upstream],
      [OUT, backend],
    ]) {
      const { digest } = await registry.put('tools:1', await image());
      for (const tag of ['1', 'free']) await docker.build(`${host}/tools:${tag}`, `shadow ${tag}`);
      await crane('tag', `${host}/tools:1`, 'by-crane');
      await oras('tag', `${host}/tools:1`, 'by-oras');
      await crane('copy', '--no-clobber', `${host}/tools:1`, `${host}/tools:free`);
      for (const tag of ['1', 'by-crane', 'by-oras', 'free'])
        t.equal(await registry.digestOf(`tools:${tag}`), digest, `${host} ${tag}`);
    }
  });

  await t.test("a push with no token is not told that the daemon's content exists", async (t) => {
    await docker.build(`${UP}/known:1`, 'known');
    const { digest } = await proxy.pull(`${UP}/known:1`);
    const layout = folder();
    await crane('pull', '--format=oci', `${UP}/known:1`, layout);
    await oras('cp', '--from-oci-layout', `${layout}@${digest}`, `${UP}/known`);
    t.equal((await upstream.send(`/v2/known/manifests/${digest}`)).status, 200);
  });

  await t.test("a node's pull has a build published", async (t) => {
    await docker.build(`${OUT}/guarded:1`, 'guarded');
    t.equal(await node.pullAndRun(`${OUT}/guarded:1`), 'guarded');
    t.ok(await backend.digestOf('guarded:1'));
  });

  await t.test('what is not known to be built here is served, and not published', async (t) => {
    expectWarnings(t, fallback('local'), 'daemon-down');
    const gone = await backend.put('gone:1', await image());
    await docker('pull', `${OUT}/gone:1`);
    await backend.send(`/v2/gone/manifests/${gone.digest}`, { method: 'DELETE' });
    await upstream.put('theirs:1', await image());
    await docker('pull', `${UP}/theirs:1`);
    await docker('tag', `${UP}/theirs:1`, `${OUT}/renamed:1`);
    const [other, archive] = [await startDockerd(t, set), join(folder(), 'image.tar')];
    await other.build(`${OUT}/loaded:1`, 'loaded');
    await other('save', '-o', archive, `${OUT}/loaded:1`);
    await docker('load', '-i', archive);
    await docker.build(`${OUT}/kept:1`, 'built before the restarts');
    await (await proxy.operations()).why(`${OUT}/kept:1`);
    for (const round of ['with its events', 'after the daemon has forgotten them']) {
      for (const name of ['gone:1', 'renamed:1', 'loaded:1']) {
        t.equal((await proxy.pull(`${OUT}/${name}`, asPuller)).source, 'local');
        t.equal(await backend.digestOf(name), undefined, `${name} ${round}`);
        t.match(
          (await proxy.cliJson('why', `${OUT}/${name}`)).rule,
          `to publish it: docker push ${OUT}/${name}`,
        );
      }
      await docker.stop();
      await docker.start();
      await proxy.restart();
    }
    t.equal(await node.pullAndRun(`${OUT}/kept:1`), 'built before the restarts');
    t.ok(await backend.digestOf('kept:1'));
  });

  await t.test(
    "a copy for a foreign platform gives that digest's own platform, but a build is served",
    async (t) => {
      expectWarnings(t, notice('moved'));
      const multi = await upstream.put(
        'multi:1',
        index([await image(), await image([10], { architecture: 'arm64' })]),
      );
      await docker('pull', '--platform', 'linux/arm64', `${UP}/multi:1`);
      await upstream.put('multi:1', await image());
      t.match(await proxy.pull(`${UP}/multi:1`), { digest: multi.digest, config: { architecture: 'amd64' } });
      t.match((await proxy.cliJson('why', `${UP}/multi:1`)).rule, /only for another platform/);
      await run(
        ['docker', 'build', '--platform', 'linux/arm64', '-t', `${UP}/multi:1`, context('arm')],
        docker.cliOptions({ env: { DOCKER_BUILDKIT: '1' } }),
      );
      t.match(await proxy.pull(`${UP}/multi:1`), { source: 'local', config: { architecture: 'arm64' } });
    },
  );

  await t.test(
    "a copy that can't be delivered comes from upstream, and a build that can't fails",
    async (t) => {
      expectWarnings(t, 'cache-bypassed', answered(502), notice('moved'));
      const base = await layer(50_000);
      const recompressed = {
        ...content(base.mediaType, gzipSync(gunzipSync(base.bytes), { level: 9 })),
        diffId: base.diffId,
      };
      await upstream.put('first:1', await image([base, 10]));
      const second = await upstream.put('second:1', await image([recompressed, 10]));
      const large = await upstream.put('large:1', await image([4e6]));
      for (const name of ['first', 'second', 'large']) await docker('pull', `${UP}/${name}:1`);
      t.equal(
        (await proxy.pull(`${UP}/second:1`)).json.config.digest,
        second.config.digest,
        'layers missing',
      );

      const dataDir = folder();
      await run(['mount', '-t', 'tmpfs', '-o', 'size=2m', 'tmpfs', dataDir]);
      const small = await startProxy(t, { ...withDaemon({ transfer: 'export' }), dataDir, registries });
      await upstream.put('large:1', await image());
      t.equal((await small.pull(`${UP}/large:1`)).digest, large.digest, 'store full');
      await docker.build(`${UP}/large:1`, 'large', {
        files: { noise: randomBytes(4e6) },
        steps: 'COPY noise /',
      });
      t.match(await small.manifest(`${UP}/large:1`), { status: 502, reason: /ENOSPC/ });
    },
  );

  await t.test('every spelling of a name is found, and the one that is asked for first', async (t) => {
    const spellings = {
      'Dev.Registry.Test/a/b:1': 'dev.registry.test/a/b:1',
      'dev.registry.test:443/port:1': 'dev.registry.test/port:1',
      'registry-1.docker.io/library/hub:1': 'hub:1',
      'Docker.io/team/hub:1': 'team/hub:1',
    };
    for (const [built, asked] of Object.entries(spellings)) {
      await docker.build(built, built);
      t.equal(await node.pullAndRun(asked), built);
    }
    await docker.build('dev.registry.test/a/b:1', 'lower');
    t.equal(await node.pullAndRun('dev.registry.test/a/b:1'), 'lower');
    await node.pull('Dev.Registry.Test/a/b:1');
    t.equal(await node.run('Dev.Registry.Test/a/b:1', { asTyped: true }), 'Dev.Registry.Test/a/b:1');
  });

  await t.test('a removed build never stands in for a refusal', async (t) => {
    expectWarnings(t, answered(401));
    await docker.build(`${LOCKED}/app:1`, 'removed');
    await node.pull(`${LOCKED}/app:1`, ALICE);
    await docker('rmi', `${LOCKED}/app:1`);
    const { digest } = await locked.put('app:1', await image());
    await t.rejects(node.pull(`${LOCKED}/app:1`));
    await node.pull(`${LOCKED}/app:1`, ALICE);
    t.match(await node.ctr('images', 'ls', `name==${LOCKED}/app:1`), digest);
  });

  await t.test('delivering an untagged image again leaves it in the daemon', async (t) => {
    const id = await docker.build('dangling:1', 'first');
    const { digest } = await proxy.manifest('dangling:1');
    await docker('tag', await docker.build('dangling:2', 'second'), 'dangling:1');
    const before = await docker.listing();
    rmSync(proxy.blobPath(digest));
    t.equal((await proxy.manifest(`dangling@${digest}`)).status, 200);
    t.same([await docker.id(id), await docker.listing()], [id, before]);
  });

  await t.test(
    'a pulled tag that has moved upstream is served, and the log, why and the page say so',
    async (t) => {
      const old = await upstream.put('moved:1', await image());
      await docker('pull', `${UP}/moved:1`);
      await upstream.put('moved:1', await image());
      t.equal((await proxy.pull(`${UP}/moved:1`)).json.config.digest, old.config.digest);
      const fix = `docker pull ${UP}/moved:1`;
      t.match(await proxy.logged({ ...notice('moved'), image: `${UP}/moved:1` }), {
        level: 'warn',
        msg: fix,
      });
      t.match(
        [await proxy.notices(), (await proxy.cliJson('why', `${UP}/moved:1`)).notes.join()],
        [fix, fix],
      );
      const asked = (await upstream.requests()).length;
      await proxy.pull(`${UP}/moved:1`);
      t.equal((await upstream.requests()).length, asked, 'it is not checked again');
      await docker('pull', `${UP}/moved:1`);
      await waitFor('the notice to end', async () => !(await proxy.notices()).includes(fix));
    },
  );

  await t.test('a tag list has the tags that a pull would get', async (t) => {
    const tags = async (repository, query = '') =>
      (await proxy.ask(`https://${repository.replace('/', '/v2/')}/tags/list${query}`)).json.tags;
    await upstream.put('listed:theirs', await image());
    for (const host of [UP, 'dev.registry.test']) await docker.build(`${host}/listed:unpulled`, 'listed');
    t.same(
      [
        await tags(`${UP}/listed`),
        await tags(`${UP}/listed`, '?n=1&last=theirs'),
        await tags('dev.registry.test/listed'),
      ],
      [['theirs', 'unpulled'], ['unpulled'], ['unpulled']],
    );
    t.equal(await crane('ls', `${UP}/listed`), 'theirs', "but a tool gets the registry's");
    const { digest } = await proxy.manifest('dev.registry.test/listed:unpulled');
    await docker('rmi', 'dev.registry.test/listed:unpulled');
    t.same(await tags('dev.registry.test/listed'), ['unpulled']);
    rmSync(proxy.blobPath(digest));
    t.same(
      [
        await tags('dev.registry.test/listed'),
        (await proxy.manifest('dev.registry.test/listed:unpulled')).status,
      ],
      [[], 404],
    );
  });

  await t.test('a push or a delete through the proxy changes what the cache answers', async (t) => {
    expectWarnings(t, answered(502));
    const [deleted, replaced] = [
      await upstream.put('changed:1', await image()),
      await upstream.put('changed:2', await image()),
    ];
    await upstream.put('changed:3', await image());
    for (const tag of [1, 2]) await proxy.pull(`${UP}/changed:${tag}`);
    await crane('delete', `${UP}/changed@${deleted.digest}`);
    await proxy.ask(urlOf(`${UP}/changed@${deleted.layers[0].digest}`, 'blobs'), { method: 'DELETE' });
    await crane('tag', `${UP}/changed:3`, '2');
    t.equal((await proxy.manifest(`${UP}/changed@${deleted.digest}`)).status, 404);
    t.equal((await proxy.blob(`${UP}/changed`, deleted.layers[0].digest)).status, 404);
    await upstream.stop();
    for (const tag of [1, 2]) t.equal((await proxy.manifest(`${UP}/changed:${tag}`)).status, 502);
    t.equal((await proxy.manifest(`${UP}/changed@${replaced.digest}`)).status, 200);
    await upstream.start();
  });

  await t.test('a Podman manifest list is a tag like any other', async (t) => {
    const { podman, startPodmanService } = tools(undefined, { set });
    const host = await startPodmanService(t);
    await upstream.put('list:1', await image());
    const name = `${UP}/list:1`;
    for (const transfer of ['auto', 'push']) {
      const served = await startProxy(t, { registries, docker: { host, transfer } });
      const puller = await startNode(t, set, { proxy: served });
      for (const platform of ['amd64', 'arm64']) {
        await podman.attempt('manifest', 'rm', name);
        await podman(
          'build',
          '--platform',
          `linux/${platform}`,
          '--manifest',
          name,
          context(`${transfer} ${platform}`),
        );
        const before = await podman('images', '-aq');
        t.match(await served.pull(name), { source: 'local', config: { architecture: platform } });
        if (platform === 'amd64') t.equal(await puller.pullAndRun(name), `${transfer} ${platform}`);
        t.equal(await podman('images', '-aq'), before);
      }
    }
  });
}
