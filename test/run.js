// `npm test [-- FILE...]`: unpacks the engines if they can run here, runs tap, and prints how long each file took.
import { spawnSync } from 'node:child_process';
import { mkdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { prepareEngines, root } from './rig/engines.js';

const obstacle = prepareEngines();
if (obstacle) console.log(`# Skipping the tests on real engines: ${obstacle}.`);

const tap = join(root, 'node_modules/tap/dist/esm/run.mjs');
const report = join(root, '.tap/last-run.tap');
mkdirSync(join(root, '.tap'), { recursive: true });
const options = [
  ...(process.env.CI ? ['--fail-skip'] : []),
  `--reporter=${process.stdout.isTTY ? 'base' : 'tap'}`,
  `--output-file=${report}`,
];
const files = process.argv.slice(2);
const { status } = spawnSync(process.execPath, [tap, ...options, ...files], { cwd: root, stdio: 'inherit' });

const results = [...readFileSync(report, 'utf8').matchAll(/^(not )?ok \d+ - (\S+) # time=([\d.]+)ms/gm)];
for (const [, failed, file, time] of results.sort((a, b) => b[3] - a[3]))
  console.log(`# ${(time / 1000).toFixed(0).padStart(4)} s  ${file}${failed ? '  FAILED' : ''}`);
process.exit(status ?? 1);
