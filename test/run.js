// `npm test [-- FILE...]`: unpacks the engines if they can run here, then runs tap. `--quick` takes the files that need none.
import { spawnSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { prepareEngines, root } from './rig/engines.js';

const isQuick = process.argv[2] === '--quick';
const obstacle = isQuick ? undefined : prepareEngines();
if (obstacle) console.log(`# Skipping the tests on real engines: ${obstacle}.`);

const quickFiles = () =>
  readdirSync(join(root, 'test'), { recursive: true })
    .map((name) => `test/${name.replaceAll('\\', '/')}`)
    .filter(
      (path) =>
        path.endsWith('.test.js') && !readFileSync(join(root, path), 'utf8').includes('rig/isolate.js'),
    );

const tap = join(root, 'node_modules/tap/dist/esm/run.mjs');
const options = [
  ...(process.env.CI ? ['--fail-skip'] : []),
  '--reporter',
  process.stdout.isTTY ? 'base' : 'tap',
];
const files = isQuick ? quickFiles() : process.argv.slice(2);
const { status } = spawnSync(process.execPath, [tap, ...options, ...files], { cwd: root, stdio: 'inherit' });
process.exit(status ?? 1);
