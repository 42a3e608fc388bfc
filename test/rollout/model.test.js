// Random builds, pulls, tags, removals, applies, undos, crashes, opt-outs, faults and restarts of the proxy.
// STEPS=N and SEED=N give other runs, and TRACE=N shows more of the steps before a failure.
import { cpSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import t from 'tap';
import { root } from '../rig/engines.js';
import { folder } from '../rig/processes.js';
import { simulate } from './simulation/world.js';

const [SEED, STEPS] = [process.env.SEED ?? 1, Number(process.env.STEPS ?? 10_000)];
t.setTimeout(process.env.STEPS ? 0 : 900_000);

async function load(project) {
  const files = ['reconciler.js', 'observe/daemon/daemon-tags.js', 'plan/plan.js'];
  const modules = files.map((file) => import(pathToFileURL(join(project, 'dist/rollout', file))));
  return Object.assign({}, ...(await Promise.all(modules)));
}

/** A copy of the product in which one expression is replaced. */
function without(file, guard, replacement) {
  const copy = folder({ 'package.json': '{"type":"module"}' });
  cpSync(join(root, 'dist'), join(copy, 'dist'), { recursive: true });
  symlinkSync(join(root, 'node_modules'), join(copy, 'node_modules'), 'junction');
  const path = join(copy, 'dist/rollout', file);
  const source = readFileSync(path, 'utf8');
  if (!source.includes(guard)) throw new Error(`${file} no longer has: ${guard}`);
  writeFileSync(path, source.replace(guard, replacement));
  return load(copy);
}

await t.test(`${STEPS} steps break no rule`, async (t) => {
  const { broken, step, trace, counts } = await simulate(await load(root), SEED, STEPS);
  if (broken) return t.fail(`${broken}, at step ${step}`, { trace });
  for (const [act, count] of Object.entries(counts)) t.ok(count > STEPS / 500, `${count} times: ${act}`);
});

const GUARDS = [
  [
    'only a build restarts',
    'plan/restart-decision.js',
    "snapshot) && build.cause === 'user'",
    'snapshot)',
    /for no build of the user's/,
  ],
  [
    'an undo stands',
    'plan/restart-marks.js',
    "isRecorded ? 'undone' : 'none'",
    "'none'",
    /twice for one build/,
  ],
  ['a pod that has run stays', 'plan/waiting-pods.js', '!hasEverRun(pod)', 'true', /which has run/],
  [
    'an opt-out covers pods',
    'plan/waiting-pods.js',
    'workload.annotated === false',
    'false',
    /which is opted out/,
  ],
  [
    'a successor is not deleted',
    'plan/waiting-pods.js',
    'return waitedForBuild &&',
    'return',
    /no tag of its has moved/,
  ],
  ['`Never` keeps a tag', 'plan/node-tags.js', '|| neverPulls', '', /which a pod never pulls/],
  ['nodes come before a restart', 'plan/readiness.js', ', ...ofNodes]', ']', /never got its build/],
  ['a change names what it saw', 'apply/changes.js', '=> ({', '=> undefined && ({', /restarted|deleted|woke/],
];

for (const [title, file, guard, replacement, complaint] of GUARDS) {
  await t.test(`it fails without this guard: ${title}`, async (t) => {
    const { broken = 'nothing', step } = await simulate(await without(file, guard, replacement), 1, 10_000);
    t.match(broken, complaint, `at step ${step}: ${broken}`);
  });
}
