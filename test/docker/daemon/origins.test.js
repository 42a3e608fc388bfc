// Whether an image was built, loaded or pulled, and who set its tag, as each real daemon's events tell it.
import '../../rig/isolate.js';
import { randomUUID } from 'node:crypto';
import t from 'tap';
import { Engine } from '../../../dist/docker/daemon/engine-api.js';
import { pastEvents, readImageEvent } from '../../../dist/docker/daemon/origins/events.js';
import { inspect } from '../../../dist/docker/daemon/images/inspect.js';
import { listUsersNames } from '../../../dist/docker/daemon/images/names.js';
import { jsonLines } from '../../../dist/docker/daemon/json-lines.js';
import { ImageOrigins } from '../../../dist/docker/daemon/origins/image-origins.js';
import { updateHistory } from '../../../dist/docker/daemon/origins/tag-history.js';
import { tools } from '../../rig/clients.js';
import { context, startDockerd } from '../../rig/dockerd.js';
import { file, waitFor } from '../../rig/processes.js';
import { startRegistry } from '../../rig/registry.js';
import { testTimeouts } from '../../rig/timeouts.js';

const registry = await startRegistry(t);
const HOST = `127.0.0.1:${registry.port}`;
const elsewhere = await startDockerd(t, 'old');
const [PULLED, LOADED] = [`${HOST}/db:1`, `${HOST}/loaded:1`];
await elsewhere.build(PULLED, 'released');
await elsewhere('push', PULLED);
await elsewhere.build(LOADED, 'loaded');
const archive = file('');
await elsewhere('save', '-o', archive, LOADED);

const withDocker = (set) => async (t) => {
  const docker = await startDockerd(t, set);
  return { host: docker.host, cli: docker, build: docker.build, pull: (name) => docker('pull', name) };
};
const withPodman = (set) => async (t) => {
  const { podman, startPodmanService } = tools(undefined, { set });
  return {
    host: await startPodmanService(t),
    cli: podman,
    build: (name, mark) => podman('build', '-t', name, context(mark)),
    pull: (name) => podman('pull', '--tls-verify=false', name),
  };
};
const DAEMONS = {
  'Docker 20.10': withDocker('old'),
  'Docker 28': withDocker('new'),
  'Podman 4': withPodman('old'),
  'Podman 5': withPodman('new'),
};

for (const [title, startDaemon] of Object.entries(DAEMONS)) {
  await t.test(title, async (t) => {
    const { host, cli, build, pull } = await startDaemon(t);
    const engine = await Engine.connect({ url: host }, testTimeouts);
    t.teardown(() => engine.close());
    const heard = [];
    const signal = AbortSignal.timeout(120_000);
    const listen = async () => {
      for await (const event of jsonLines(await engine.stream({ path: '/events', signal })))
        heard.push(event);
    };
    listen().catch(() => {});
    /** Waits until the stream has brought a later event than any so far. */
    async function flush() {
      const name = randomUUID();
      await waitFor('an event', async () => {
        await cli('volume', 'create', name).then(() => cli('volume', 'rm', name));
        return JSON.stringify(heard).includes(name);
      });
    }
    await flush();
    const heardOfImages = () => heard.flatMap((event) => readImageEvent(engine, event) ?? []);
    const origins = new ImageOrigins({ get: async () => undefined, put: async () => {} });
    origins.watching(engine);
    let told = 0;
    async function arrivalOf(name) {
      for (const event of heardOfImages().slice(told)) (told++, origins.heard(engine, event));
      return origins.of(await inspect(engine, name));
    }
    const originOf = async (name) => (await arrivalOf(name)).origin;
    let history;
    /** Each reading gets all events again. Podman replays only some past events, so its are taken from the live stream. */
    async function causeOf(name) {
      await flush();
      const events = engine.isPodman ? heardOfImages() : await pastEvents(engine);
      const ids = (await listUsersNames(engine)).map(({ text, id }) => [text, id]);
      history = updateHistory(history, new Map([[name, undefined], ...ids]), events, Date.now());
      return history.get(name).cause;
    }
    // Podman 4's event for a load does not say which image it is about.
    const [pulled, loaded] = ['pulled', title === 'Podman 4' ? 'unknown' : 'loaded'];
    await pull(PULLED);
    t.equal(await causeOf(PULLED), 'pull');
    t.equal(await originOf(PULLED), pulled);
    await cli('tag', PULLED, `${HOST}/db:mine`);
    t.same(
      [await causeOf(`${HOST}/db:mine`), await causeOf(PULLED)],
      ['user', 'pull'],
      'a second name for a pulled image',
    );
    await build(PULLED, 'patched');
    t.equal(await causeOf(PULLED), 'user');
    t.same([await originOf(PULLED), await originOf(`${HOST}/db:mine`)], ['built', pulled]);
    await pull(PULLED);
    t.equal(await causeOf(PULLED), 'pull', 'a pull over a build');
    await cli('load', '-i', archive);
    // Podman 4's event for a load names only the archive.
    t.equal(await causeOf(LOADED), title === 'Podman 4' ? 'unknown' : 'user');
    // Podman has to be asked before the image has other names.
    if (engine.isPodman) await originOf(LOADED);
    await cli('tag', LOADED, `${HOST}/renamed:1`);
    await flush();
    t.same(await arrivalOf(`${HOST}/renamed:1`), {
      origin: loaded,
      ...(loaded === 'loaded' && { names: [LOADED] }),
    });
    await cli('rmi', LOADED);
    t.equal(await causeOf(LOADED), 'removal');

    // An image that was made elsewhere while we watched is as young as a build.
    const young = file('');
    const arrivals = {
      pulled: (name) => elsewhere('push', name).then(() => pull(name)),
      loaded: (name) => elsewhere('save', '-o', young, name).then(() => cli('load', '-i', young)),
    };
    for (const [way, arrive] of Object.entries(arrivals)) {
      const name = `${HOST}/young:${randomUUID()}`;
      await elsewhere.build(name, name);
      await arrive(name);
      await flush();
      t.equal(await originOf(name), { pulled, loaded }[way], `a young image that was ${way}`);
    }

    const [gone, kept] = [`${HOST}/young:gone`, `${HOST}/young:kept`];
    await elsewhere.build(gone, title);
    await arrivals.pulled(gone);
    await cli('tag', gone, kept);
    await cli('rmi', gone);
    await flush();
    t.equal(
      await originOf(kept),
      title === 'Podman 5' ? 'pulled' : 'unknown',
      'a young image whose pull is heard of after its name has gone',
    );
  });
}
