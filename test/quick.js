// `npm run test:quick`: the files that need no engines. Plain node runs them, as tap's loaders cost 2 s for each.
import { readdirSync, readFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import pLimit from 'p-limit';
import { root } from './rig/engines.js';
import { attempt } from './rig/processes.js';

const files = readdirSync(join(root, 'test'), { recursive: true })
  .map((name) => `test/${name.replaceAll('\\', '/')}`)
  .filter((path) => path.endsWith('.test.js'))
  .filter((path) => !readFileSync(join(root, path), 'utf8').includes('rig/isolate.js'));

async function passes(path) {
  const started = performance.now();
  const { code, output } = await attempt([process.execPath, path], {
    cwd: root,
    env: { TAP_TIMEOUT: '300', STEPS: '1000' },
  });
  const result = `ok ${path} (${((performance.now() - started) / 1000).toFixed(0)} s)`;
  console.log(code === 0 ? result : `not ${result}\n${output}`);
  return code === 0;
}

// The longest files mostly wait for timeouts, so more run at once than there are cores.
const limit = pLimit(availableParallelism() + 2);
const results = await Promise.all(files.map((path) => limit(passes, path)));
const passed = results.filter(Boolean).length;
console.log(`# ${passed} of ${files.length} files pass`);
process.exitCode = passed === files.length ? 0 : 1;
