import { execFileSync } from 'node:child_process';
import { mkdirSync, readdirSync, readFileSync, rmdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { engines } from './engines.js';
import { folder, run, start, waitFor } from './processes.js';

// A real `systemd --user`, for an isolated test. Its user is root, with a home and a runtime folder of the test's own.

export const RUNTIME_FOLDER = '/run/user/0';
let cgroups;

/** Lays systemd's files under /usr, and gives the cgroup below which the managers may make theirs. */
function prepare() {
  if (!process.env.RIG_ISOLATED) throw new Error('only an isolated test may start systemd');
  execFileSync('mount', [
    '-t',
    'overlay',
    '-o',
    `ro,lowerdir=/usr:${engines}/systemd/usr`,
    'overlay',
    '/usr',
  ]);
  for (const path of ['/run/systemd/system', RUNTIME_FOLDER, '/etc/systemd/user'])
    mkdirSync(path, { recursive: true, mode: 0o700 });
  execFileSync('mount', ['-t', 'tmpfs', 'tmpfs', '/etc/systemd/user']);
  const mount = /^\S+ (\S+) cgroup2 /m.exec(readFileSync('/proc/mounts', 'utf8'))[1];
  return join(mount, /^0::(.*)/m.exec(readFileSync('/proc/self/cgroup', 'utf8'))[1]);
}

function removeCgroup(path) {
  for (const entry of readdirSync(path, { withFileTypes: true }))
    if (entry.isDirectory()) removeCgroup(join(path, entry.name));
  rmdirSync(path);
  return true;
}

/** `env` is the manager's own environment. Without `privileged`, it and its services must keep to file permissions. */
export async function startSystemd(t, home, { env = {}, privileged = true } = {}) {
  cgroups ??= prepare();
  const cgroup = join(cgroups, `systemd-${folder().slice(-6)}`);
  mkdirSync(cgroup);
  writeFileSync('/etc/passwd', `root:x:0:0::${home}:/bin/sh\n`);
  const systemctl = (...words) =>
    run(['systemctl', '--user', ...words], { env: { XDG_RUNTIME_DIR: RUNTIME_FOLDER } });
  let manager;
  const session = {
    systemctl,
    async login() {
      const variables = Object.entries({
        HOME: home,
        XDG_RUNTIME_DIR: RUNTIME_FOLDER,
        PATH: '/usr/bin',
        ...env,
      });
      // In a cgroup namespace, the manager sees its own cgroup as the whole tree.
      const mount = 'umount -l /sys/fs/cgroup; mount -t cgroup2 cgroup2 /sys/fs/cgroup && exec "$@"';
      manager = start([
        ...['sh', '-c', 'echo $$ >"$0/cgroup.procs" && exec "$@"', cgroup],
        ...['unshare', '--cgroup', '--mount', 'sh', '-c', mount, 'sh'],
        ...(privileged ? [] : ['setpriv', '--bounding-set=-all', '--inh-caps=-all']),
        ...['env', '-i', ...variables.map((pair) => pair.join('='))],
        ...['/usr/lib/systemd/systemd', '--user', '--log-target=console'],
      ]);
      await waitFor(
        () => `systemd: ${manager.output}`,
        () => systemctl('is-active', 'default.target'),
      );
    },
    logout: () => manager.stop(),
    async loginAgain() {
      await session.logout();
      await session.login();
    },
  };
  t.teardown(async () => {
    writeFileSync(join(cgroup, 'cgroup.kill'), '1');
    await waitFor('its cgroup to empty', () => removeCgroup(cgroup));
  });
  await session.login();
  return session;
}
