import assert from 'node:assert/strict';
import fc from 'fast-check';
import { RUNTIME } from '../content/cache/runtime-pulls.js';
import { startFaults } from '../rig/faults.js';
import { basic } from '../rig/http.js';
import { image, push } from '../rig/images.js';
import { gate, waitFor } from '../rig/processes.js';
import { holds } from '../rig/properties.js';
import { startProxy } from '../rig/proxy.js';
import { ALICE } from '../rig/registry.js';
import { expectWarnings, notice } from '../rig/warnings.js';

const PER_RUN = 50;
const ERROR = 'an error';

/** What a pull may get. An image is known by its top layer; a copy that may have been evicted allows two answers. */
function allowed({ running, upstream, daemon, registry, last, cached }, name, isHosted) {
  const [given, copy] = [last.get(name), cached.get(name)];
  const orElse = (held, other) => (!held ? [other] : held.mayBeGone ? [held.image, other] : [held.image]);
  if (running && daemon.has(name)) return [daemon.get(name)];
  if (!running && given?.newer) return [ERROR];
  if (!running && given && !given.removed) return orElse(given, ERROR);
  if (isHosted) return orElse(given, registry.get(name) ?? ERROR);
  if (upstream === 'down') return orElse(copy, ERROR);
  return registry.has(name) ? [registry.get(name)] : orElse(given, ERROR);
}

/** What the proxy has learnt from that pull. */
function learn({ running, upstream, daemon, ids, registry, last, cached }, name, isHosted) {
  const given = last.get(name);
  if (running && daemon.has(name)) return last.set(name, { image: daemon.get(name), id: ids.get(name) });
  if (!running && given && !given.removed) return;
  if (running && given) Object.assign(given, { removed: true, newer: undefined });
  if (isHosted || upstream === 'down') return;
  if (running && registry.has(name)) last.delete(name);
  if (upstream === 'open') cached.set(name, registry.has(name) ? { image: registry.get(name) } : undefined);
}

/** `startDaemon` is given the URL of the registry's host. */
export async function modelOfPulls(t, backend, startDaemon, usualSteps) {
  const STEPS = Number(process.env.STEPS ?? usualSteps);
  expectWarnings(t, 'failure', 'refusal', 'fallback', 'daemon-down', notice('moved'), notice('over-budget'));

  const front = await startFaults(t, backend.url, { tls: true });

  const [UP, HOSTED] = [`up.registry.test:${front.port}`, 'dev.registry.test'];
  const docker = await startDaemon({ [UP]: front.url });
  const settings = (transfer = 'auto') => ({ docker: { host: docker.host, transfer, prewarm: false } });
  // Upstream changes its mind from one step to the next, so a refusal must not be remembered.
  const proxy = await startProxy(
    t,
    { ...settings(), registries: { [UP]: front.settings, [HOSTED]: { upstream: 'none' } } },
    { timeouts: { refusalKept: 1 } },
  );
  const login = { headers: { authorization: basic(ALICE) } };
  const FAULTS = {
    open: undefined,
    down: (request, response) => response.destroy(),
    locked: ({ headers }, response, pass) =>
      headers.authorization
        ? pass()
        : response.writeHead(401, { 'www-authenticate': 'Basic realm="up"' }).end(),
  };

  const mayBeGone = ({ last, cached }) =>
    [...last.values(), ...cached.values()].forEach((held) => held && (held.mayBeGone = true));
  const isWritable = (model, { host }) => host === HOSTED || model.upstream === 'open';
  let [runs, builds, done] = [0, 0, 0];

  /** Has the daemon move a tag, and waits until the proxy has heard of it. */
  async function move(model, name, work, { isPulled } = {}) {
    const heard = () => proxy.events({ event: 'tag-moved', image: name }).length;
    await followsEvents();
    const before = heard();
    await work();
    await waitFor(`the event of ${name}`, () => heard() > before);
    const [id, given] = [await docker.id(name), model.last.get(name)];
    model.daemon.set(name, await docker.topLayer(name));
    model.ids.set(name, id);
    if (!given || ((given.newer ?? given.id) === id && !given.removed)) return;
    Object.assign(given, { removed: isPulled, newer: isPulled || given.id === id ? undefined : id });
  }
  /** The proxy reports the daemon as it asks for the events, so only an event shows that they come. */
  async function followsEvents() {
    const heard = () => proxy.events({ event: 'tag-moved', image: PROBE }).length;
    if (isFollowing) return;
    const before = heard();
    await waitFor(
      'its events',
      async () => heard() > before || void (await docker('tag', PROBE, PROBE)),
      60,
      100,
    );
    isFollowing = true;
  }
  const PROBE = `${HOSTED}/probe:1`;
  let isFollowing = false;
  await docker.build(PROBE, 'probe');

  // Each step: how often it comes, when it can be taken, and what it does.
  const steps = {
    build: [
      3,
      (model) => model.running,
      (model, { name }) => move(model, name, () => docker.build(name, `build ${builds++}`)),
    ],
    load: [
      2,
      (model) => model.running,
      (model, { name }) => move(model, name, async () => docker.load(name, await image())),
    ],
    tag: [
      3,
      (model, { other }) => model.running && model.daemon.has(other),
      (model, { name, other }) => move(model, name, () => docker('tag', other, name)),
    ],
    untag: [
      4,
      (model, { name }) => model.running && model.daemon.has(name),
      async (model, { name }) => {
        await docker('rmi', name);
        model.daemon.delete(name);
      },
    ],
    'docker pull': [
      3,
      (model, { name, host }) =>
        model.running && model.upstream === 'open' && host === UP && model.registry.has(name),
      (model, { name }) => move(model, name, () => docker('pull', name), { isPulled: true }),
    ],
    'push by hand': [
      3,
      isWritable,
      async (model, { name, host, inRegistry }) => {
        const made = await image();
        await push((path, options) => proxy.ask(`https://${host}${path}`, options), inRegistry, made);
        model.registry.set(name, made.layers[0].diffId);
        for (const known of [model.last, model.cached]) known.delete(name);
      },
    ],
    'upstream moves': [
      4,
      (_, { host }) => host === UP,
      async (model, { name, inRegistry }) =>
        model.registry.set(name, (await backend.put(inRegistry, await image())).layers[0].diffId),
    ],
    'upstream deletes': [
      2,
      (model, { name, host }) => host === UP && model.registry.has(name),
      async (model, { name, inRegistry }) => {
        await backend.send(`/v2/${model.path}/manifests/${await backend.digestOf(inRegistry)}`, {
          method: 'DELETE',
        });
        model.registry.delete(name);
      },
    ],
    'upstream changes state': [
      3,
      () => true,
      (model, { pick }) => {
        model.upstream = ['open', 'open', 'down', 'locked'][pick % 4];
        front.fault = FAULTS[model.upstream];
      },
    ],
    'the daemon stops': [
      1,
      (model) => model.running,
      async (model) => ((model.running = isFollowing = false), docker.stop()),
    ],
    'the daemon starts': [
      4,
      (model) => !model.running,
      async (model) => ((model.running = true), docker.start()),
    ],
    eviction: [
      1,
      () => true,
      async (model) => {
        await proxy.configure({ store: { maxSize: '10kB' } });
        await (await proxy.operations()).checkStore(false);
        await proxy.configure({ store: {} });
        mayBeGone(model);
      },
    ],
    prune: [
      1,
      () => true,
      async (model, { pick }) => {
        await (await proxy.operations()).prune({ all: pick % 2 === 0, dryRun: false });
        if (pick % 2 === 0) mayBeGone(model);
      },
    ],
    'the proxy restarts': [
      1,
      () => true,
      (_, { pick }) => ((isFollowing = false), proxy.restart(settings(['auto', 'push', 'export'][pick % 3]))),
    ],
    'a pull is cancelled': [
      2,
      (model) => model.upstream === 'open',
      async (model) => {
        const [name, headers] = [`${model.path}-large:${done}`, RUNTIME];
        const { layers } = await backend.put(name, await image([10, 10, 10]));
        await proxy.manifest(`${UP}/${name}`, { headers });
        const [client, held] = [new AbortController(), gate()];
        front.on(/blobs/, (request, response, pass) => (client.abort(), held.then(() => pass())));
        const reading = proxy.blob(`${UP}/${model.path}-large`, layers[0].digest, {
          headers,
          signal: client.signal,
        });
        await assert.rejects(reading, { name: 'AbortError' });
        front.heal();
        held.open();
      },
    ],
    'a prune during a delivery': [
      1,
      (model) => model.running,
      async (model, { name, host }) => {
        await move(model, name, () => docker.build(name, `build ${builds++}`));
        let isDelivered = false;
        const pulling = proxy.manifest(name).finally(() => (isDelivered = true));
        while (!isDelivered) await (await proxy.operations()).prune({ all: true, dryRun: false });
        assert.equal((await pulling).status, 200, (await pulling).text);
        assert.equal((await proxy.pull(name)).config.rootfs.diff_ids.at(-1), model.daemon.get(name));
        learn(model, name, host === HOSTED);
        mayBeGone(model);
      },
    ],
    pull: [
      20,
      () => true,
      async (model, { name, host }) => {
        const before = model.running && (await docker.listing());
        const predicted = await (await proxy.operations()).why(name);
        front.requests.length = 0;
        const first = await proxy.manifest(name);
        // A manifest that is stored only for a client's own login is fetched again by a GET, and not by a HEAD.
        const isRefetched =
          first.source === 'upstream' && predicted.source === 'cache' && !model.cached.get(name);
        assert.equal(
          isRefetched ? 'cache' : (first.source ?? 'none'),
          predicted.source,
          `${first.reason}; why said: ${predicted.rule}`,
        );
        // As containerd does, it shows its secret only when it is challenged.
        const options = first.status === 401 ? login : {};
        const [got, cause] = await proxy.pull(name, options).then(
          ({ config }) => [config.rootfs.diff_ids.at(-1)],
          ({ message }) => [ERROR, message],
        );
        const expected = allowed(model, name, host === HOSTED);
        assert.ok(
          expected.includes(got),
          `${name} gave ${cause ?? got}, not ${expected.join(' or ')}; why said: ${predicted.rule}`,
        );
        assert.equal(front.count(/^(?!GET|HEAD)/), 0, 'nothing is published');
        if (before) assert.deepEqual(await docker.listing(), before, 'the daemon loses nothing');
        learn(model, name, host === HOSTED);
      },
    ],
  };

  const place = fc.constantFrom([UP, 'a'], [UP, 'a'], [UP, 'b'], [HOSTED, 'a']);
  const commands = Object.entries(steps).flatMap(([title, [weight, check, run]]) => {
    const command = fc.tuple(place, place, fc.nat(11)).map(([[host, tag], [otherHost, otherTag], pick]) => {
      const given = ({ path }) => ({
        host,
        pick,
        name: `${host}/${path}:${tag}`,
        other: `${otherHost}/${path}:${otherTag}`,
        inRegistry: `${path}:${tag}`,
      });
      return {
        check: (model) => done < STEPS && check(model, given(model)),
        run: (model) => (done++, run(model, given(model))),
        toString: () => `${title} ${host === UP ? 'up' : 'hosted'}:${tag} ${pick}`,
      };
    });
    return Array(weight).fill(command);
  });

  async function oneRun(sequence) {
    const maps = Object.fromEntries(
      ['daemon', 'ids', 'registry', 'last', 'cached'].map((key) => [key, new Map()]),
    );
    const model = { path: `run${runs++}`, running: true, upstream: 'open', ...maps };
    await fc.asyncModelRun(() => ({ model, real: {} }), sequence);
    front.heal();
    if (!model.running) await docker.start();
    for (const name of model.daemon.keys()) await docker('rmi', name);
  }
  const sequences = fc.commands(commands, { maxCommands: 4 * PER_RUN, size: 'max' });
  await holds(t, 'a pull gets what the model says', [sequences], oneRun, Math.ceil(STEPS / 25), {
    endOnFailure: true,
  });
  t.equal(done, STEPS, 'steps were taken');
}
