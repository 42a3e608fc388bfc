// Never stale, at a gateway: random builds on two laptops, with sleep, broken links and restarts, against a model.
import '../rig/isolate.js';
import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { startDockerd } from '../rig/dockerd.js';
import { DEV, startGateway, startLaptop, topLayerIn } from '../rig/gateway.js';
import { image } from '../rig/images.js';
import { waitFor } from '../rig/processes.js';
import { holds } from '../rig/properties.js';
import { ALICE, BOB, startRegistry } from '../rig/registry.js';
import { expectWarnings } from '../rig/warnings.js';
import { startWire } from '../rig/wire.js';

const STEPS = Number(process.env.STEPS ?? 150);
const UP = 'up.registry.test';
const ERROR = 'an error';
expectWarnings(
  t,
  /laptop is away|builds do not reach|this name is \w+'s|has not arrived/,
  /was refused|^refused \w+'s build/,
);

const upstream = await startRegistry(t, { quiet: true });
const gateway = await startGateway(t, {
  registries: { [UP]: upstream.settings },
  access: { builds: [`${UP}/*:dev-{user}`, `${DEV}/{user}/**`] },
});
const users = await Promise.all(
  [
    [ALICE, 'old'],
    [BOB, 'new'],
  ].map(async ([login, set]) => {
    const [docker, wire] = [await startDockerd(t, set), await startWire(t, gateway.port)];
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
  if (before === 'asleep') owner.laptop.process.child.kill('SIGCONT');
  else await owner.laptop.start();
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
      changed(name, await topLayerIn(docker, name));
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
  // Each sleep costs the gateway's 15 s of waiting.
  'the laptop sleeps': [
    1,
    ({ state }) => state === 'awake' && sleeps < STEPS / 75,
    async (owner) => {
      await waitFor('the link', () => linksOf(owner) === 'connected');
      sleeps++;
      owner.state = 'asleep';
      owner.laptop.process.child.kill('SIGSTOP');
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
