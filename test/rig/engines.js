import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const root = fileURLToPath(new URL('../..', import.meta.url));
export const engines = join(root, '.engines');

/** False in a benchmark, which must not take the tests' short cuts. */
export const isTestFile = process.argv[1]?.endsWith('.test.js') ?? false;

/** A script that fills `.engines`. Its work is kept for as long as the script stays the same. */
function download(name, title) {
  const script = join(root, 'test/rig', name);
  const stamp = createHash('sha256').update(readFileSync(script)).digest('hex');
  const stampFile = join(engines, `${name}.stamp`);
  const isDone = () => existsSync(stampFile) && readFileSync(stampFile, 'utf8') === stamp;
  function run() {
    if (isDone()) return;
    console.log(`# ${title}`);
    if (spawnSync('sh', [script, engines], { stdio: 'inherit' }).status !== 0)
      throw new Error(`${script} failed`);
    writeFileSync(stampFile, stamp);
  }
  return { isDone, run };
}

const FROM_DEBIAN = [
  download('fetch-engines.sh', 'Unpacking Docker, containerd and registries from Debian into .engines'),
  download('fetch-systems.sh', "Unpacking systemd, Wine and Windows' Node into .engines"),
];
const KUBERNETES = download(
  'fetch-kubernetes.sh',
  'Getting Kubernetes, Helm, Tilt and ko from conda-forge into .engines',
);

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

const NOT_UNPACKED = 'they are not unpacked; npm test does that';
const hasMicromamba = () => spawnSync('micromamba', ['--version']).status === 0;

/** Why real engines can't run here, if they can't. */
export function obstacle() {
  return machineObstacle() ?? (FROM_DEBIAN.every(({ isDone }) => isDone()) ? undefined : NOT_UNPACKED);
}

/** What Kubernetes lacks, where the other engines run. */
export function kubernetesObstacle() {
  if (KUBERNETES.isDone()) return undefined;
  return hasMicromamba()
    ? NOT_UNPACKED
    : 'Kubernetes comes from conda-forge, so put micromamba on the PATH: https://mamba.readthedocs.io/en/latest/installation/micromamba-installation.html';
}

/** Gets all that can run here. It throws if a download fails. */
export function prepareEngines() {
  if (machineObstacle()) return;
  for (const { run } of FROM_DEBIAN) run();
  if (hasMicromamba()) KUBERNETES.run();
}
