import { tools } from '../../rig/clients.js';
import { startNode } from '../../rig/containerd.js';
import { context, startDockerd } from '../../rig/dockerd.js';
import { image } from '../../rig/images.js';
import { file, folder } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';
import { ALICE, BOB, startRegistry } from '../../rig/registry.js';
import { answered, expectWarnings } from '../../rig/warnings.js';

const colon = ({ username, password }) => `${username}:${password}`;

/** Each client behind one interface. `push` sends an image that no registry has seen. */
async function startClients(t, set, proxy) {
  const docker = await startDockerd(t, set, { env: { HTTPS_PROXY: proxy.url, SSL_CERT_FILE: proxy.caFile } });
  const node = await startNode(t, set, { proxy });
  const { skopeo, podman } = tools(proxy);
  const archive = async (name) => {
    const path = `${folder()}/image.tar`;
    await docker.build(name, `${name} ${Math.random()}`);
    await docker('save', '-o', path, name);
    return path;
  };
  async function asDockerUser(name, login, work) {
    const host = name.split('/')[0];
    if (login) await docker('login', '-u', login.username, '-p', login.password, host);
    await work().finally(() => docker('logout', host));
  }
  const local = set === 'new' ? ['--local'] : [];
  const clients = {
    docker: {
      pull: (name, login) => asDockerUser(name, login, () => docker('pull', name)),
      push: (name, login) =>
        asDockerUser(name, login, () =>
          docker.build(name, `${name} ${Math.random()}`).then(() => docker('push', name)),
        ),
    },
    containerd: {
      pull: node.pull,
      async push(name, login) {
        await node.ctr('images', 'import', '--all-platforms', ...local, await archive(name));
        await node.ctr('images', 'push', ...local, ...(login ? ['--user', colon(login)] : []), name);
      },
    },
  };
  // These two are the same in both sets.
  if (set === 'new') return { clients, docker };
  clients.skopeo = {
    pull: (name, login) =>
      skopeo('copy', ...(login ? ['--src-creds', colon(login)] : []), `docker://${name}`, `dir:${folder()}`),
    push: async (name, login) =>
      skopeo(
        'copy',
        ...(login ? ['--dest-creds', colon(login)] : []),
        `docker-archive:${await archive(name)}`,
        `docker://${name}`,
      ),
  };
  clients.podman = {
    pull: (name, login) => podman('pull', ...(login ? ['--creds', colon(login)] : []), name),
    async push(name, login) {
      await podman('build', '-t', name, context(`${name} ${Math.random()}`));
      await podman('push', ...(login ? ['--creds', colon(login)] : []), name);
    },
  };
  return { clients, docker };
}

/** Real clients against a Basic and a Bearer upstream. The proxy has a login for `with.*` and none for `without.*`. */
export async function clientMatrix(t, set) {
  const upstreams = {
    basic: await startRegistry(t, { auth: 'basic' }),
    bearer: await startRegistry(t, { auth: 'bearer' }),
  };
  const credentials = { username: BOB.username, passwordFile: file(BOB.password) };
  const registries = Object.entries(upstreams).flatMap(([kind, { settings }]) => [
    [`with-${kind}.registry.test`, { ...settings, credentials }],
    [`without-${kind}.registry.test`, settings],
  ]);
  const builder = await startDockerd(t, set);
  const proxy = await startProxy(t, {
    docker: { host: builder.host },
    registries: { ...Object.fromEntries(registries), 'dev.registry.test': { upstream: 'none' } },
  });
  const { clients, docker } = await startClients(t, set, proxy);
  for (const kind of Object.keys(upstreams))
    await builder.build(`without-${kind}.registry.test/denied/app:dev`, kind);
  const REFUSED = /denied|unauthorized|denies|authentication required|insufficient_scope/i;

  for (const [kind, upstream] of Object.entries(upstreams)) {
    const [withLogin, without] = [`with-${kind}.registry.test`, `without-${kind}.registry.test`];

    for (const [name, client] of Object.entries(clients)) {
      await t.test(`${name} and a ${kind} upstream`, async (t) => {
        expectWarnings(t, answered(401));
        await upstream.put(`${name}/a:1`, await image());
        await upstream.put(`${name}/b:1`, await image());
        await t.resolves(
          client.pull(`${withLogin}/${name}/a:1`),
          "a private pull with only the proxy's credentials",
        );
        await t.rejects(client.pull(`${without}/${name}/b:1`), REFUSED, "a private pull with nobody's");
        await t.resolves(
          client.pull(`${without}/${name}/b:1`, ALICE),
          "a private pull with only the client's",
        );
        await t.rejects(
          client.push(`${withLogin}/${name}/c:1`),
          REFUSED,
          "a push with none, though the proxy's would do",
        );
        t.equal(await upstream.digestOf(`${name}/c:1`), undefined);
        await t.resolves(client.push(`${withLogin}/${name}/c:1`, ALICE), "a push with the client's");
        t.match(proxy.events('push').at(-1), {
          image: `${withLogin}/${name}/c:1`,
          digest: await upstream.digestOf(`${name}/c:1`),
        });
        await t.resolves(
          client.pull(`${without}/denied/app:dev`),
          'a local build under a name that upstream denies',
        );
      });
    }

    await t.test(`docker login with a wrong password fails against a ${kind} upstream`, async (t) => {
      expectWarnings(t, answered(401));
      await t.rejects(docker('login', '-u', 'alice', '-p', 'wrong', without), /refuses this login|401/);
    });
  }

  await t.test('each client pushes by hand to a registry with no upstream', async (t) => {
    for (const [name, client] of Object.entries(clients)) {
      await client.push(`dev.registry.test/${name}:1`);
      t.equal((await proxy.pull(`dev.registry.test/${name}:1`)).source, 'pushed', name);
    }
    const { crane } = tools(proxy);
    await crane('copy', 'dev.registry.test/docker:1', 'dev.registry.test/crane:1');
    await crane('tag', 'dev.registry.test/crane:1', '2');
    t.equal(await crane('ls', 'dev.registry.test/crane'), '1\n2');
    t.equal(
      (await proxy.pull('dev.registry.test/crane:2')).digest,
      await crane('digest', 'dev.registry.test/docker:1'),
    );
    await crane('delete', 'dev.registry.test/crane:1');
    t.equal(await crane('ls', 'dev.registry.test/crane'), '2');
  });

  await t.test(
    'a push of a local build reaches upstream whole, though the proxy holds its blobs',
    async (t) => {
      const name = 'without-basic.registry.test/denied/app:dev';
      const { crane } = tools(proxy);
      await crane('auth', 'login', '-u', BOB.username, '-p', BOB.password, 'without-basic.registry.test');
      await crane('copy', name, 'dev.registry.test/staging:1');
      await crane('copy', 'dev.registry.test/staging:1', name);
      t.equal(await upstreams.basic.digestOf('denied/app:dev'), (await proxy.manifest(name)).digest);
    },
  );

  await t.test("a client's push can't change what a local build's tag gives", async (t) => {
    await builder.build('dev.registry.test/mine:1', 'built');
    const { digest } = await proxy.manifest('dev.registry.test/mine:1');
    await clients.docker.push('dev.registry.test/mine:1');
    await proxy.ask(`https://dev.registry.test/v2/mine/manifests/${digest}`, { method: 'DELETE' });
    t.match(await proxy.pull('dev.registry.test/mine:1'), { digest, source: 'local' });
  });
}
