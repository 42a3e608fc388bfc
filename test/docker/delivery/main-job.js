import { rmSync } from 'node:fs';
import { tools } from '../../rig/clients.js';
import { startNode } from '../../rig/containerd.js';
import { startDockerd } from '../../rig/dockerd.js';
import { DELIVERY, startDaemonFaults } from '../../rig/faults.js';
import { image } from '../../rig/images.js';
import { folder, waitFor } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';
import { startRegistry } from '../../rig/registry.js';
import { answered, expectWarnings, fallback } from '../../rig/warnings.js';
import { holdPush, PUSH } from './held-push.js';

/** That a pull gets the daemon's latest build, on one set of engines. */
export async function mainJob(t, set) {
  const docker = await startDockerd(t, set);
  const api = await startDaemonFaults(t, docker);
  const upstream = await startRegistry(t);
  const proxy = await startProxy(
    t,
    {
      docker: { host: api.url, prewarm: false },
      registries: {
        'docker.io': {},
        'ghcr.io': {},
        'dev.registry.test': { upstream: 'none' },
        'up.registry.test': upstream.settings,
      },
    },
    { ownProcess: true },
  );
  const node = await startNode(t, set, { proxy });
  t.afterEach(api.heal);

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

  await t.test(
    'a rebuild during a push gives later requests the later build, and costs the user no image',
    async (t) => {
      const earlier = await docker.build('race:dev', 'earlier');
      const held = holdPush(api);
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

  await t.test('a node follows the redirects of a push that outlasts its wait for headers', async (t) => {
    const timeouts = { holdBeforeRedirect: 1000, deliveryCheck: 2500 };
    const slow = await startProxy(
      t,
      { docker: { host: api.url }, registries: { 'docker.io': {} } },
      { timeouts },
    );
    const node = await startNode(t, set, { proxy: slow });
    await docker.build('slow:dev', 'slow');
    const held = holdPush(api);
    const onNode = node.pullAndRun('slow:dev');
    await slow.logged('delivery-progress');
    held.open();
    t.equal(await onNode, 'slow');
  });

  await t.test(
    "a failed push's cause is in the node's error, and leaves nothing in the daemon",
    async (t) => {
      expectWarnings(t, answered(502));
      await docker.build('fails:dev', 'old');
      t.equal(await node.pullAndRun('fails:dev'), 'old');
      await docker.build('fails:dev', 'new');
      const before = await docker.listing();
      api.on(DELIVERY, (request, response) =>
        response.end('{"status":"Preparing"}\r\n{"errorDetail":{"message":"disk\\r\\nfull ✗"}}\r\n'),
      );
      await t.rejects(node.pull('fails:dev'), /502 daemon push failed: disk full/);

      t.same(await docker.listing(), before);

      api.heal();
      t.equal(await node.pullAndRun('fails:dev'), 'new');
    },
  );

  await t.test('docker images lists the same before and after', async (t) => {
    await docker.build('tidy:dev', 'tidy');
    const before = await docker.listing();
    await node.pull('tidy:dev');
    t.same(await docker.listing(), before);
  });

  await t.test("a crash's temporary tag is swept at the next start", async (t) => {
    await docker.build('crash:dev', 'crash');
    const before = await docker.listing();
    const held = holdPush(api);
    proxy.manifest('crash:dev').catch(() => {});
    await held.reached;
    await proxy.stop('SIGKILL');
    t.match((await docker.listing()).join(), /autoregistry-delivery/);
    await proxy.start();
    await waitFor('the sweep', async () => (await docker.listing()).join() === before.join());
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
    expectWarnings(t, 'partial-list');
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
      expectWarnings(t, 'daemon-down', fallback('local'));
      await docker.build('late:dev', 'late');
      await docker.stop();
      await proxy.restart({ docker: { host: docker.host, prewarm: false } });
      await proxy.logged('daemon-down');
      t.equal(await node.pullAndRun('race:dev'), 'later');
      t.match(
        (await proxy.logged(fallback('local'))).msg,
        /not running.*last local build of docker.io\/library\/race:dev/,
      );
      t.match(await proxy.manifest('up.registry.test/app:1'), { status: 200, source: 'cache' });
      await docker.start();
      t.equal(await node.pullAndRun('late:dev'), 'late');
      await proxy.logged('daemon-found');
    },
  );
}
