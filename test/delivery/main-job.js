import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { tools } from '../rig/clients.js';
import { startNode } from '../rig/containerd.js';
import { startDockerd } from '../rig/dockerd.js';
import { DELIVERY, startFaults } from '../rig/faults.js';
import { image } from '../rig/images.js';
import { folder, gate, waitFor } from '../rig/processes.js';
import { startProxy } from '../rig/proxy.js';
import { startRegistry } from '../rig/registry.js';
import { expectWarnings } from '../rig/warnings.js';

const PUSH = /^POST \/images\/.*\/push/;

/** That a pull gets the daemon's latest build, on one set of engines. */
export async function mainJob(t, set) {
  const docker = await startDockerd(t, set);
  const api = await startFaults(t, docker.socket, { socket: join(folder(), 'api.sock') });
  const upstream = await startRegistry(t);
  const proxy = await startProxy(t, {
    docker: { host: api.url, prewarm: false },
    registries: {
      'docker.io': {},
      'ghcr.io': {},
      'dev.registry.test': { upstream: 'none' },
      'up.registry.test': upstream.settings,
    },
  });
  const node = await startNode(t, set, { proxy });
  t.afterEach(api.heal);

  /** Holds the daemon's next push until it is opened. */
  function holdPush() {
    const held = Object.assign(gate(), { reached: gate() });
    api.on(PUSH, async (request, response, pass) => {
      api.heal();
      held.reached.open();
      await held;
      pass();
    });
    return held;
  }

  await t.test('the node runs each build of a tag, and an unchanged tag is pushed once', async (t) => {
    const first = await docker.build('myapp:dev', 'A');
    await docker('tag', 'myapp:dev', 'keep:a');
    t.equal(await node.pullAndRun('myapp:dev'), 'A');
    await docker.build('myapp:dev', 'B');
    t.equal(await node.pullAndRun('myapp:dev'), 'B');
    await docker('tag', first, 'myapp:dev');
    t.equal(await node.pullAndRun('myapp:dev'), 'A');
    await proxy.restart();
    t.equal(await node.pullAndRun('myapp:dev'), 'A');
    t.equal(api.count(PUSH), 2);
  });

  await t.test('a tag that moves is noticed without events', async (t) => {
    api.on(/\/events/, () => {});
    await proxy.restart();
    await node.pull('myapp:dev');
    await docker.build('myapp:dev', 'unannounced');
    t.equal(await node.pullAndRun('myapp:dev'), 'unannounced');
    api.heal();
    await proxy.restart();
  });

  await t.test('names on any configured registry work with no internet', async (t) => {
    for (const name of ['ghcr.io/acme/app:dev', 'dev.registry.test/team/app:dev', 'acme/app:latest']) {
      await docker.build(name, name);
      t.equal(await node.pullAndRun(name), name);
    }
    const viaAlias = await proxy.ask('https://INDEX.docker.io/v2/myapp/manifests/dev');
    t.match(viaAlias, { status: 200, source: 'local', digest: (await proxy.manifest('myapp:dev')).digest });
    t.equal((await proxy.manifest('dev.registry.test/team/app:other')).status, 404);
  });

  await t.test('an index with attestations arrives whole', async (t) => {
    const id = await docker.build('attested:dev', 'signed', {
      args: set === 'new' ? ['--provenance=mode=max'] : [],
    });
    t.equal(await node.pullAndRun('attested:dev'), 'signed');
    const { digest, json } = await proxy.manifest('attested:dev');
    t.equal(set === 'new' ? digest : json.config.digest, id);
    if (set === 'new')
      t.equal(
        (await proxy.pull(`attested@${json.manifests[1].digest}`)).json.layers[0].mediaType,
        'application/vnd.in-toto+json',
      );
  });

  await t.test("a local build shadows upstream's tag, and never reaches upstream", async (t) => {
    const theirs = await upstream.put('app:1', await image());
    const before = (await upstream.requests()).length;
    await docker.build('up.registry.test/app:1', 'mine');
    t.equal(await node.pullAndRun('up.registry.test/app:1'), 'mine');
    await docker('rmi', 'up.registry.test/app:1');
    await node.pull('up.registry.test/app:1');
    t.match(await node.ctr('images', 'ls', 'name==up.registry.test/app:1'), theirs.digest);
    t.same(
      (await upstream.requests()).slice(before).filter((line) => !/^(GET|HEAD) /.test(line)),
      [],
    );
  });

  await t.test('with no upstream, the last build outlives its removal from the daemon', async (t) => {
    await docker('rmi', 'dev.registry.test/team/app:dev');
    t.equal((await proxy.pull('dev.registry.test/team/app:dev')).source, 'local');
  });

  await t.test('twenty requests at once cause one push', async (t) => {
    await docker.build('crowd:dev', 'crowd');
    const before = api.count(PUSH);
    const answers = await Promise.all(Array.from({ length: 20 }, () => proxy.manifest('crowd:dev')));
    t.same(
      [...new Set(answers.map(({ status, digest }) => `${status} ${digest}`))],
      [`200 ${answers[0].digest}`],
    );
    t.equal(api.count(PUSH) - before, 1);
  });

  await t.test(
    'a rebuild during a push gives later requests the later build, and costs the user no image',
    async (t) => {
      const earlier = await docker.build('race:dev', 'earlier');
      const held = holdPush();
      const slow = proxy.manifest('race:dev');
      await held.reached;
      await docker.build('race:dev', 'later');
      t.equal(await node.pullAndRun('race:dev'), 'later');
      held.open();
      t.equal((await slow).status, 200);
      t.equal(await node.pullAndRun('race:dev'), 'later');
      t.equal(await docker.id(earlier), earlier, 'the earlier build is still there, untagged');
      t.notMatch((await docker.listing()).join(), /autoregistry/);
      t.equal(await docker('ps', '-aq'), '');
    },
  );

  await t.test('a client that leaves does not cancel the push', async (t) => {
    const id = await docker.build('left:dev', 'left');
    const held = holdPush();
    const leaving = new AbortController();
    const request = proxy.manifest('left:dev', { signal: leaving.signal });
    await held.reached;
    leaving.abort();
    await t.rejects(request);
    held.open();
    await waitFor('the delivery', () => proxy.events('delivery').some((line) => line.id === id));
  });

  await t.test('a push of 40 s succeeds for a client that waits 30 s for headers', async (t) => {
    await docker.build('slow:dev', 'slow');
    const held = holdPush();

    const onNode = node.pullAndRun('slow:dev');
    const statuses = [];
    for (
      let url = 'https://registry-1.docker.io/v2/library/slow/manifests/dev';
      statuses.at(-1) !== 200 && statuses.length < 10;
    ) {
      const { status, headers } = await proxy.ask(url, {
        method: 'HEAD',
        signal: AbortSignal.timeout(30_000),
      });
      if (statuses.push(status) === 2) held.open();
      url = new URL(headers.location ?? '', url).href;
    }
    t.same(statuses, [307, 307, 200]);
    t.equal(await onNode, 'slow');
    t.ok(await proxy.logged(/^delivering docker.io\/library\/slow:dev/), 'progress is logged');
  });

  await t.test('a failed push fails the pull with its cause, and the old image is not served', async (t) => {
    expectWarnings(t, /daemon (push|export) failed/, /no Docker daemon/, /the Docker daemon does not answer/);
    await docker.build('fails:dev', 'old');
    t.equal(await node.pullAndRun('fails:dev'), 'old');
    await docker.build('fails:dev', 'new');
    const before = await docker.listing();
    api.on(DELIVERY, (request, response) =>
      response.end('{"status":"Preparing"}\r\n{"errorDetail":{"message":"disk\\r\\nfull ✗"}}\r\n'),
    );
    await t.rejects(node.pull('fails:dev'), /502 daemon push failed: disk full/);
    t.match(await proxy.manifest('fails:dev'), {
      status: 502,
      json: { errors: [{ message: 'daemon push failed: disk\r\nfull ✗' }] },
    });
    api.on(DELIVERY, (request, response) => response.end('{"status":"Preparing"}\r\n'));
    await t.rejects(node.pull('fails:dev'), /daemon push failed: it ended without writing a manifest/);
    t.same(await docker.listing(), before);
    api.on(/./, (request, response) => response.destroy());
    t.equal((await proxy.manifest('fails:dev')).status, 504, 'nor while the daemon is in trouble');
    api.heal();
    t.equal(await node.pullAndRun('fails:dev'), 'new');
  });

  await t.test('docker images lists the same before and after', async (t) => {
    await docker.build('tidy:dev', 'tidy');
    const before = await docker.listing();
    await node.pull('tidy:dev');
    t.same(await docker.listing(), before);
  });

  await t.test("a crash's temporary tag is swept at the next start", async (t) => {
    await docker.build('crash:dev', 'crash');
    const before = await docker.listing();
    const held = holdPush();
    proxy.manifest('crash:dev').catch(() => {});
    await held.reached;
    await proxy.stop('SIGKILL');
    t.match((await docker.listing()).join(), /autoregistry-delivery/);
    await proxy.start();
    await waitFor('the sweep', async () => (await docker.listing()).join() === before.join());
  });

  await t.test('only the daemon may write what is served as a local build', async (t) => {
    expectWarnings(t, /may write here/);
    const headers = { authorization: `Basic ${Buffer.from('autoregistry:guess').toString('base64')}` };
    t.equal(
      (await proxy.direct('/v2/autoregistry-delivery/blobs/uploads/', { method: 'POST', headers })).status,
      401,
    );
    t.equal(
      (await proxy.direct('/v2/autoregistry-delivery/manifests/x', { method: 'PUT', body: '{}' })).status,
      401,
    );
  });

  await t.test('a blob or manifest that is deleted by hand is delivered again', async (t) => {
    await docker.build('lost:dev', 'lost');
    let { json, digest } = await proxy.manifest('lost:dev');
    if (json.manifests) ({ json, digest } = await proxy.manifest(`lost@${json.manifests[0].digest}`));
    const layer = json.layers.at(-1);
    rmSync(proxy.blobPath(layer.digest));
    t.equal((await proxy.blob('lost', layer.digest)).body.length, layer.size);
    rmSync(proxy.blobPath(digest));
    t.equal((await proxy.manifest(`lost@${digest}`)).status, 200);
    rmSync(proxy.blobPath(layer.digest));
    t.equal(await node.pullAndRun('lost:dev'), 'lost');
    t.equal(
      (await proxy.blob('dev.registry.test/other', layer.digest)).status,
      404,
      'and only under its own repository',
    );
  });

  await t.test('skopeo, podman and docker pull through it', async (t) => {
    expectWarnings(t, /listing only the local tags/);
    await docker.build('ghcr.io/acme/tools:dev', 'tools');
    const { digest } = await proxy.manifest('ghcr.io/acme/tools:dev');
    const { skopeo, podman } = tools(proxy);
    t.equal(JSON.parse(await skopeo('inspect', 'docker://ghcr.io/acme/tools:dev')).Digest, digest);
    await skopeo('copy', 'docker://ghcr.io/acme/tools:dev', `dir:${folder()}`);
    await podman('pull', 'ghcr.io/acme/tools:dev');
    t.match(await podman('inspect', '-f', '{{.RepoDigests}}', 'ghcr.io/acme/tools:dev'), digest);
    const other = await startDockerd(t, set, {
      env: { HTTPS_PROXY: proxy.url, SSL_CERT_FILE: proxy.caFile },
    });
    t.equal(await other('run', '--rm', '--network=none', 'ghcr.io/acme/tools:dev'), 'tools');
  });

  await t.test(
    'without a daemon the proxy starts, says so, serves the last builds, and picks it up later',
    async (t) => {
      await docker.build('late:dev', 'late');
      await docker.stop();
      await proxy.restart({ docker: { host: docker.host, prewarm: false } });
      await proxy.logged(/^no Docker daemon/);
      t.equal(await node.pullAndRun('race:dev'), 'later');
      await proxy.logged(/not running.*last local build of docker.io\/library\/race:dev/);
      t.match(await proxy.manifest('up.registry.test/app:1'), { status: 200, source: 'cache' });
      await docker.start();
      t.equal(await node.pullAndRun('late:dev'), 'late');
      await proxy.logged(/^using Docker/);
    },
  );
}
