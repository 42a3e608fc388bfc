// Import this first. It runs the importing file again inside namespaces of its own, or skips it.
import { spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { basename, join } from 'node:path';
import { obstacle, root } from './engines.js';

if (!process.env.RIG_ISOLATED) {
  const reason = obstacle();
  if (reason) {
    console.log(
      `TAP version 14\nok 1 - ${basename(process.argv[1])} # SKIP real engines can't run: ${reason}\n1..1`,
    );
    process.exit(0);
  }
  // Short, because socket paths are limited.
  const scratch = mkdtempSync('/tmp/ar-');
  const inherited = Object.entries(process.env).filter(
    ([name]) => !/proxy$|^(DOCKER|XDG|AUTOREGISTRY|NODE_OPTIONS|NODE_EXTRA|SSL_)/i.test(name),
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
      env: { ...Object.fromEntries(inherited), RIG_ISOLATED: '1', TAP_TIMEOUT: '900' },
    },
  );
  rmSync(scratch, { recursive: true, force: true });
  process.exit(status ?? 1);
}
