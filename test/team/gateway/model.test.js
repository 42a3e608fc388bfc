// Never stale, at a gateway: random builds on two laptops, with sleep, broken links and restarts, against a model.
import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { DEV, startGateway, startLaptop } from '../../rig/gateway.js';
import { image } from '../../rig/images.js';
import { waitFor } from '../../rig/processes.js';
import { holds } from '../../rig/properties.js';
import { ALICE, BOB } from '../../rig/registry.js';
import { startDaemonStandIn } from '../../rig/stand-ins/daemon.js';
import { startRegistryStandIn } from '../../rig/stand-ins/registry.js';
import { answered, expectWarnings, fallback } from '../../rig/warnings.js';
import { startWire } from '../../rig/wire.js';

const STEPS = Number(process.env.STEPS ?? 150);
const UP = 'up.registry.test';
const ERROR = 'an error';
// An awake laptop has this long to come back after a break, and each sleep costs as much waiting.
const timeouts = { laptopSilence: 6000 };
expectWarnings(t, fallback('local'), answered(404), answered(502));

const upstream = await startRegistryStandIn(t, { quiet: true });
const gateway = await startGateway(
  t,
  {
    registries: { [UP]: upstream.settings },
    access: { builds: [`${UP}/*:dev-{user}`, `${DEV}/{user}/**`] },
  },
  { timeouts, ownProcess: true },
);
const users = await Promise.all(
  [ALICE, BOB].map(async (login) => {
    const [docker, wire] = [await startDaemonStandIn(t), await startWire(t, gateway.port)];
    const laptop = await startLaptop(t, docker);
    await laptop.connect(wire.port, login);
    return { user: login.username, docker, wire, laptop, state: 'awake' };
  }),
);

/**
 * For each name: the image in the `daemon`, the one at `upstream`, and `mayHave`, the answers that are allowed while
 * the laptop is away. A pull while it is awake narrows those to one; a change that no pull has seen adds to them.
 */
const names = new Map();
const about = (name) =>
  names.get(name) ?? names.set(name, { mayHave: new Set([undefined]), stored: new Set([ERROR]) }).get(name);
const withoutBuild = ({ upstream, stored }) => (upstream ? [upstream] : [...stored]);

function changed(name, layer) {
  const known = about(name);
  known.daemon = layer;
  known.mayHave.add(layer).add(ERROR);
  if (layer) known.stored.add(layer);
}
const linksOf = ({ user }) =>
  gateway
    .events('link')
    .filter((line) => line.user === user && line.state !== 'replaced')
    .at(-1)?.state;
async function comeBack(owner) {
  const before = owner.state;
  owner.state = 'awake';
  if (before === 'asleep') {
    owner.wire.isSilent = false;
    owner.wire.cut();
  } else await owner.laptop.start();
  // Until it has noticed that it is back, it rightly counts as away.
  await waitFor('the link', () => linksOf(owner) === 'connected');
}

let [builds, done, sleeps] = [0, 0, 0];
const steps = {
  build: [
    5,
    () => true,
    async ({ docker }, name) => {
      await docker.build(name, `build ${builds++}`);
      changed(name, await docker.topLayer(name));
    },
  ],
  tag: [
    2,
    (_, __, other) => about(other).daemon,
    async ({ docker }, name, other) => {
      await docker('tag', other, name);
      changed(name, about(other).daemon);
    },
  ],
  untag: [
    2,
    (_, name) => about(name).daemon,
    async ({ docker }, name) => {
      await docker('rmi', name);
      changed(name, undefined);
    },
  ],
  'upstream moves': [
    1,
    (_, name) => name.startsWith(UP),
    async (_, name) => {
      about(name).upstream = (await upstream.put(name.slice(UP.length + 1), await image())).layers[0].diffId;
    },
  ],
  'the network changes': [2, ({ state }) => state === 'awake', ({ wire }) => wire.cut()],
  'the laptop sleeps': [
    1,
    ({ state }) => state === 'awake' && sleeps < STEPS / 75,
    async (owner) => {
      await waitFor('the link', () => linksOf(owner) === 'connected');
      sleeps++;
      owner.state = 'asleep';
      owner.wire.isSilent = true;
    },
  ],
  'the laptop stops': [
    1,
    ({ state }) => state === 'awake',
    async (owner) => {
      await owner.laptop.linkIs('connected');
      owner.state = 'stopped';
      await owner.laptop.stop();
    },
  ],
  'the laptop comes back': [3, ({ state }) => state !== 'awake', comeBack],
  'the gateway is killed': [
    1,
    () => users.every(({ state }) => state === 'awake'),
    async () => {
      await gateway.stop('SIGKILL');
      await gateway.start();
    },
  ],
  pull: [
    14,
    () => true,
    async ({ state }, name) => {
      const known = about(name);
      const [got, cause] = await gateway.topLayer(name).then(
        (layer) => [layer],
        ({ message }) => [ERROR, message],
      );
      const allowed = [...(state === 'awake' ? [known.daemon] : known.mayHave)].flatMap(
        (layer) => layer ?? withoutBuild(known),
      );
      assert.ok(
        allowed.includes(got),
        `${name} gave ${cause ?? got} while ${state}, not ${allowed.join(' or ')}`,
      );
      if (state !== 'awake') return;
      known.mayHave = new Set([known.daemon]);
      if (known.daemon) known.stored = new Set([known.daemon]);
    },
  ],
};

const titles = Object.entries(steps).flatMap(([title, [weight]]) => Array(weight).fill(title));
const step = fc.tuple(fc.noBias(fc.constantFrom(...titles)), fc.nat(1), fc.boolean());
await holds(
  t,
  'a pull through the gateway gets what the model says',
  [fc.array(step, { minLength: 3 * STEPS, maxLength: 3 * STEPS })],
  async (sequence) => {
    for (const [title, index, isHosted] of sequence) {
      const [[, isPossible, take], owner] = [steps[title], users[index]];
      const pair = [`${UP}/app:dev-${owner.user}`, `${DEV}/${owner.user}/app:1`];
      if (isHosted) pair.reverse();
      if (done < STEPS && isPossible(owner, ...pair)) await take(owner, ...pair, done++);
    }
  },
  1,
  { endOnFailure: true },
);
t.equal(done, STEPS, 'steps were taken');
t.ok(sleeps > 0, 'a laptop slept');
