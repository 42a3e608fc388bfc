// Import this first. It runs the importing file again inside namespaces of its own, or skips it.
import { spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { isTestFile, obstacle, root } from './engines.js';
import { skipFileIf } from './skip.js';

if (!process.env.RIG_ISOLATED) {
  skipFileIf(obstacle());
  // Short, because socket paths are limited.
  const scratch = mkdtempSync('/tmp/ar-');
  const inherited = Object.entries(process.env).filter(
    ([name]) => !/proxy$|^(DOCKER|XDG|AUTOREGISTRY|NODE_OPTIONS|NODE_EXTRA|SSL_|npm_)/i.test(name),
  );
  const command = [
    'sh',
    join(root, 'test/rig/isolate.sh'),
    scratch,
    process.execPath,
    ...process.argv.slice(1),
  ];
  const { status } = spawnSync(
    'unshare',
    ['-n', '-m', '-p', '-f', '--kill-child', '--mount-proc', ...command],
    {
      stdio: 'inherit',
      env: {
        ...Object.fromEntries(inherited),
        RIG_ISOLATED: '1',
        RIG_IN_MEMORY: isTestFile ? '1' : '',
        RIG_NPM_CACHE: process.env.npm_config_cache ?? join(homedir(), '.npm'),
      },
    },
  );
  rmSync(scratch, { recursive: true, force: true });
  process.exit(status ?? 1);
}
