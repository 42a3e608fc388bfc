// `npm test [-- FILE...]`: unpacks the engines if they can run here, then runs tap.
import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { prepareEngines, root } from './rig/engines.js';

const obstacle = prepareEngines();
if (obstacle) console.log(`# Skipping the tests on real engines: ${obstacle}.`);

const tap = join(root, 'node_modules/tap/dist/esm/run.mjs');
const options = [
  ...(process.env.CI ? ['--fail-skip'] : []),
  '--reporter',
  process.stdout.isTTY ? 'base' : 'tap',
];
const files = process.argv.slice(2);
const { status } = spawnSync(process.execPath, [tap, ...options, ...files], { cwd: root, stdio: 'inherit' });
process.exit(status ?? 1);
