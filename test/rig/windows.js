import { mkdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { engines } from './engines.js';
import { file, folder, start } from './processes.js';

// Windows' own node.exe, under Wine.

export const dos = (path) => `Z:${path}`.replace(/^.*\/drive_c/, 'C:').replaceAll('/', '\\');
export const NODE_EXE = join(engines, 'node.exe');

/** A new Windows. `drive` is its C:, and `profile` the user's folder, as Linux sees it. */
export async function startWindows(t, user) {
  const prefix = folder();
  mkdirSync('/run/user/0', { recursive: true });
  const wineEnv = {
    USER: user,
    WINEPREFIX: prefix,
    WINEDEBUG: '-all',
    WINESERVER: '/usr/lib/wine/wineserver64',
    WINEDLLOVERRIDES: 'mscoree=;mshtml=;winemenubuilder.exe=d',
    LC_ALL: 'C.UTF-8',
    // Debian's Wine crashes if this is set. It keeps its socket in /run/user if it can, which is this test's own.
    TMPDIR: undefined,
    LD_LIBRARY_PATH: undefined,
    DOCKER_CONFIG: undefined,
    DOCKER_HOST: undefined,
  };
  /** Wine needs the libraries of its own release. node.exe can't write to a Linux pipe, so its output goes to a file. */
  function inWine(command, { env, ...options } = {}) {
    const log = file('');
    // tap adds its loaders to every child's NODE_OPTIONS, by paths that Windows can't read.
    const script = 'unset NODE_OPTIONS; mount --bind "$1" /usr && shift && exec "$@" >>"$0" 2>&1 </dev/null';
    const { exited } = start(
      ['unshare', '--mount', 'sh', '-c', script, log, `${engines}/wine/usr`, ...command],
      {
        ...options,
        env: { ...wineEnv, ...env },
      },
    );
    return { exited, output: () => readFileSync(log, 'utf8').replaceAll('\r\n', '\n') };
  }
  const windows = {
    drive: join(prefix, 'drive_c'),
    profile: join(prefix, 'drive_c/users', user),
    start: (command, options) => inWine(['/usr/lib/wine/wine64', ...command], options),
    async attempt(command, options) {
      const { exited, output } = windows.start(command, options);
      return { code: await exited, output: output() };
    },
  };
  await inWine([wineEnv.WINESERVER, '--persistent']).exited;
  t.teardown(() => inWine([wineEnv.WINESERVER, '--kill']).exited);
  const { code, output } = await windows.attempt(['wineboot', '--init']);
  if (code !== 0) throw new Error(`Wine did not start: ${output}`);
  return windows;
}
