// `npm test [-- FILE...]`: unpacks the engines if they can run here, and runs tap. Then it prints how long each file
// took, and repeats the failures, which are hard to find in a long log.
import { spawnSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { prepareEngines, root } from './rig/engines.js';

const obstacle = prepareEngines();
if (obstacle) console.log(`# Skipping the tests on real engines: ${obstacle}.`);

const tap = join(root, 'node_modules/tap/dist/esm/run.mjs');
// tap keeps each file's output here.
const results = join(root, '.tap/test-results');
rmSync(results, { recursive: true, force: true });
const options = [
  ...(process.env.CI ? ['--fail-skip'] : []),
  `--reporter=${process.stdout.isTTY ? 'base' : 'tap'}`,
];
const files = process.argv.slice(2);
const { status } = spawnSync(process.execPath, [tap, ...options, ...files], { cwd: root, stdio: 'inherit' });

/** A failed assertion, with the block of details below it. */
const FAILURE = /^( *)not ok .*\n(?:\1 {2}.*\n)*/m;

const reports = (existsSync(results) ? readdirSync(results, { recursive: true }) : [])
  .filter((name) => name.endsWith('.tap'))
  .map((name) => {
    const text = readFileSync(join(results, name), 'utf8');
    const [, time = 0] = /^# time=([\d.]+)ms/m.exec(text) ?? [];
    return {
      file: name.replace(/\.tap$/, ''),
      seconds: Math.round(time / 1000),
      failure: FAILURE.exec(text)?.[0],
    };
  });
for (const { file, seconds } of reports.sort((a, b) => b.seconds - a.seconds))
  console.log(`# ${String(seconds).padStart(4)} s  ${file}`);
for (const { file, failure } of reports.filter(({ failure }) => failure))
  console.log(`\nThe first failure in ${file}:\n${failure.trimEnd()}`.replace(/^/gm, '# '));
process.exit(status ?? 1);
