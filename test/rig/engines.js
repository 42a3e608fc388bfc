import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const root = fileURLToPath(new URL('../..', import.meta.url));
export const engines = join(root, '.engines');

/** Each script's work is kept for as long as the script stays the same. */
const STEPS = [
  ['fetch-engines.sh', 'Unpacking Docker, containerd and registries from Debian into .engines'],
  ['fetch-systems.sh', "Unpacking systemd, Wine and Windows' Node into .engines"],
  ['build-kubernetes.sh', "Building Kubernetes from Debian's source package, which takes 5 to 10 minutes"],
].map(([name, title]) => {
  const script = join(root, 'test/rig', name);
  const stamp = createHash('sha256').update(readFileSync(script)).digest('hex');
  return { script, title, stamp, stampFile: join(engines, `${name}.stamp`) };
});
const isDone = ({ stampFile, stamp }) => existsSync(stampFile) && readFileSync(stampFile, 'utf8') === stamp;
const isUnpacked = () => STEPS.every(isDone);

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
  for (const { script, title, stamp, stampFile } of STEPS.filter((step) => !isDone(step))) {
    console.log(`# ${title}`);
    if (spawnSync('sh', [script, engines], { stdio: 'inherit' }).status !== 0) return `${script} failed`;
    writeFileSync(stampFile, stamp);
  }
  return undefined;
}
