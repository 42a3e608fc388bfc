// `npm test [-- FILE...]`: unpacks the engines if they can run here, runs tap, and prints how long each file took.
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

const times = (existsSync(results) ? readdirSync(results, { recursive: true }) : [])
  .filter((name) => name.endsWith('.tap'))
  .map((name) => {
    const [, time = 0] = /^# time=([\d.]+)ms/m.exec(readFileSync(join(results, name), 'utf8')) ?? [];
    return { file: name.replace(/\.tap$/, ''), seconds: Math.round(time / 1000) };
  });
for (const { file, seconds } of times.sort((a, b) => b.seconds - a.seconds))
  console.log(`# ${String(seconds).padStart(4)} s  ${file}`);
process.exit(status ?? 1);
