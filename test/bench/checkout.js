import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { root } from '../rig/engines.js';

/** Builds a commit in .bench, with its own packages, unless that was done before. Gives its folder. */
export function checkOut(ref) {
  const git = (...words) => execFileSync('git', words, { cwd: root, maxBuffer: Infinity });
  const commit = git('rev-parse', '--verify', '--end-of-options', `${ref}^{commit}`).toString().trim();
  const folder = join(root, '.bench', commit);
  if (existsSync(join(folder, 'dist/cli.js'))) return folder;
  mkdirSync(folder, { recursive: true });
  execFileSync('tar', ['-x', '-C', folder], { input: git('archive', commit) });
  for (const words of [
    ['ci', '--ignore-scripts'],
    ['run', 'build'],
  ])
    execFileSync('npm', words, { cwd: folder, stdio: ['ignore', 2, 2] });
  return folder;
}
