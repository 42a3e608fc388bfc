// `npm run test:quick`: the files that need no engines. Plain node runs them, as tap's loaders cost 2 s for each.
import { execFile } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import pLimit from 'p-limit';
import { root } from './rig/engines.js';

const files = readdirSync(join(root, 'test'), { recursive: true })
  .map((name) => `test/${name.replaceAll('\\', '/')}`)
  .filter((path) => path.endsWith('.test.js'))
  .filter((path) => !readFileSync(join(root, path), 'utf8').includes('rig/isolate.js'));

const passes = (path) =>
  new Promise((resolve) => {
    const options = { cwd: root, env: { ...process.env, TAP_TIMEOUT: '300' }, maxBuffer: Infinity };
    execFile(process.execPath, [path], options, (error, stdout, stderr) => {
      console.log(error ? `not ok ${path}\n${stdout}${stderr}` : `ok ${path}`);
      resolve(!error);
    });
  });

// The longest files mostly wait for timeouts, so more run at once than there are cores.
const limit = pLimit(availableParallelism() + 2);
const results = await Promise.all(files.map((path) => limit(passes, path)));
const passed = results.filter(Boolean).length;
console.log(`# ${passed} of ${files.length} files pass`);
process.exitCode = passed === files.length ? 0 : 1;
