import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const root = fileURLToPath(new URL('../..', import.meta.url));
export const engines = join(root, '.engines');

const fetchScript = join(root, 'test/rig/fetch-engines.sh');
const stampFile = join(engines, 'stamp');
const stamp = createHash('sha256').update(readFileSync(fetchScript)).digest('hex');
const isUnpacked = () => existsSync(stampFile) && readFileSync(stampFile, 'utf8') === stamp;

/** old: Docker 20.10 (classic store) and containerd 1.6. new: Docker 28 (containerd store) and containerd 2.1. */
export const SETS = ['old', 'new'];

/** The environment in which a set's programs come first. The old set has all that the new one lacks. */
export function envOf(set = 'old') {
  const folders = [set, set === 'old' ? 'new' : 'old'].flatMap((name) => [
    `${name}/usr/bin`,
    `${name}/usr/sbin`,
  ]);
  return {
    PATH: [...folders.map((folder) => join(engines, folder)), process.env.PATH, '/usr/sbin', '/sbin'].join(
      ':',
    ),
    LD_LIBRARY_PATH: ['usr/lib', 'lib']
      .map((folder) => join(engines, 'old', folder, 'x86_64-linux-gnu'))
      .join(':'),
  };
}

function machineObstacle() {
  if (process.platform !== 'linux' || process.arch !== 'x64' || !existsSync('/etc/debian_version'))
    return 'they need Debian on x86-64';
  if (process.getuid() !== 0) return 'they need root';
  const { status } = spawnSync('unshare', ['-n', '-m', 'ip', 'link', 'set', 'lo', 'up']);
  return status === 0 ? undefined : 'they need unshare, ip, and the right to make namespaces';
}

/** Why real engines can't run here, if they can't. */
export function obstacle() {
  return machineObstacle() ?? (isUnpacked() ? undefined : 'they are not unpacked; npm test does that');
}

export function prepareEngines() {
  if (machineObstacle() || isUnpacked()) return machineObstacle();
  console.log('# Unpacking Docker, containerd and registries from Debian into .engines');
  if (spawnSync('sh', [fetchScript, engines], { stdio: 'inherit' }).status !== 0)
    return 'apt could not fetch them';
  writeFileSync(stampFile, stamp);
  return undefined;
}
