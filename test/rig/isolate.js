// Import this first. It runs the importing file again inside namespaces of its own, or skips it.
import { spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { homedir } from 'node:os';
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
        RIG_NPM_CACHE: process.env.npm_config_cache ?? join(homedir(), '.npm'),
        TAP_TIMEOUT: process.env.STEPS ? '0' : '1500',
      },
    },
  );
  rmSync(scratch, { recursive: true, force: true });
  process.exit(status ?? 1);
}

if (process.argv[1].endsWith('.test.js')) {
  // A test that failed half way may have left a server running.
  const { default: t } = await import('tap');
  t.on('end', () => setTimeout(() => process.exit(), 15_000).unref());
}
