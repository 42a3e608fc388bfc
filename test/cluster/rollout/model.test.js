// Random builds, pulls, tags, removals, applies, undos, crashes, opt-outs, faults and restarts of the proxy.
// STEPS=N and SEED=N give other runs, and TRACE=N shows more of the steps before a failure.
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import t from 'tap';
import { root } from '../../rig/engines.js';
import { stepsFor } from '../../rig/properties.js';
import { simulate } from './simulation/world.js';
import { guards, withoutGuard } from './without-guard.js';

const [SEED, STEPS] = [process.env.SEED ?? 1, stepsFor({ quick: 1000, all: 10_000 })];

async function load(project) {
  const files = [
    'reconciler.js',
    'observe/daemon/daemon-tags.js',
    'plan/plan.js',
    '../../content/store/history/build-history.js',
    'observe/shared/shared-nodes.js',
    'observe/shared/pull-pod-runner.js',
  ];
  const modules = files.map((file) => import(pathToFileURL(join(project, 'dist/cluster/rollout', file))));
  return Object.assign({}, ...(await Promise.all(modules)));
}

for (const [steps, isShared] of [
  [STEPS, false],
  [STEPS * 0.4, true],
])
  await t.test(`${steps} steps on a ${isShared ? 'shared' : 'local'} cluster break no rule`, async (t) => {
    const { broken, step, trace, counts } = await simulate(await load(root), SEED, steps, { isShared });
    if (broken) return t.fail(`${broken}, at step ${step}`, { trace });
    for (const [act, count] of Object.entries(counts)) t.ok(count > steps / 500, `${count} times: ${act}`);
  });

/** For each guard in the source, the value that takes it out, and the rule that must then break. */
const GUARDS = {
  'only a build restarts': ['true', /for no build of the user's/],
  'an undo stands': ["'none'", /twice for one build/],
  'a pod that has run stays': ['false', /which has run/],
  'an opt-out covers pods': ['false', /which is opted out/],
  'a successor is not deleted': ['true', /no tag of its has moved/],
  '`Never` keeps a tag': ['false', /which a pod never pulls/],
  'the build before stays': ['build !== builds.at(-1)', /which two builds have not replaced/],
  'an image in use stays': ['false', /which a container uses/],
  'nodes come before a restart': ['[]', /never got its build/],
  'a change names what it saw': ['() => ({})', /restarted|deleted|woke/],
};

t.same([...guards.keys()].sort(), Object.keys(GUARDS).sort(), 'every guard in the source is tried');

for (const [title, [constant, complaint]] of Object.entries(GUARDS)) {
  await t.test(`it fails without this guard: ${title}`, async (t) => {
    const { broken = 'nothing', step } = await simulate(
      await load(withoutGuard(title, constant)),
      1,
      10_000,
      { rule: complaint },
    );
    t.match(broken, complaint, `at step ${step}: ${broken}`);
  });
}
