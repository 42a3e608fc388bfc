import { cpSync, mkdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { hashName } from '../../../dist/base/oci/digest.js';
import { root } from '../../rig/engines.js';
import { cleanEnv } from '../../rig/environment.js';
import { ask } from '../../rig/http.js';
import { attempt, folder, freePort, start, waitFor } from '../../rig/processes.js';
import { RUNTIME_FOLDER, startSystemd } from '../../rig/systemd.js';

/** A copy of the built project. */
export function cloneProject(version) {
  const clone = folder({ 'certs/.keep': '' });
  for (const name of ['dist', 'scripts', 'package.json'])
    cpSync(join(root, name), join(clone, name), { recursive: true });
  symlinkSync(join(root, 'node_modules'), join(clone, 'node_modules'));
  if (version) {
    const manifest = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
    writeFileSync(join(clone, 'package.json'), JSON.stringify({ ...manifest, version }));
  }
  return clone;
}

/** A user with a clone of the project. Calling it runs a command; `with` does so in another shell. */
export async function user(t, { version, home = join(folder(), 'my %h $home\'s "é"'), env, node } = {}) {
  const [clone, port] = [cloneProject(version), await freePort()];
  const usual = {
    ...cleanEnv(home),
    AUTOREGISTRY_LISTEN: `127.0.0.1:${port}`,
    AUTOREGISTRY_DOCKER_HOST: 'none',
    ...env,
  };
  function shell({ env, program = node ?? [process.execPath], from = clone } = {}) {
    const command = (words) => [
      [...program, join(from, 'dist/cli.js'), ...words],
      { cwd: from, env: { ...usual, ...env } },
    ];
    const cli = (...words) => attempt(...command(words));
    return Object.assign(cli, {
      async json(...words) {
        const { stdout, stderr } = await cli(...words, '--json');
        if (!stdout) throw new Error(stderr);
        return JSON.parse(stdout);
      },
      start: (...words) => start(...command(words)),
      check: async (name) => (await cli.json('doctor')).find((check) => check.name === name),
    });
  }
  const cli = Object.assign(shell(), {
    home,
    clone,
    port,
    dataDir: join(home, '.local/share/autoregistry'),
    with: shell,
    get: async (path, at = port) => (await ask(`http://127.0.0.1:${at}${path}`)).text,
    answers: (at) =>
      cli.get('/healthz', at).then(
        (text) => text === 'ok\n',
        () => false,
      ),
    comesUp: (at) => waitFor('the proxy', () => cli.answers(at)),
  });
  t.teardown(async () => {
    await shell({ from: root })('down');
    // These paths are too long for sockets, so their locks were in /tmp.
    for (const lock of ['', 'service', 'service/supervisor'])
      rmSync(`/tmp/autoregistry-${hashName(join(cli.dataDir, lock)).slice(0, 12)}`, {
        recursive: true,
        force: true,
      });
  });
  return cli;
}

/** The same, logged in under a real systemd. */
export async function systemdUser(t, { manager, env } = {}) {
  const home = join(folder(), 'my %h $home\'s "é"');
  mkdirSync(home);
  const session = await startSystemd(t, home, manager);
  const cli = await user(t, { home, env: { XDG_RUNTIME_DIR: RUNTIME_FOLDER, ...env } });
  return Object.assign(cli, session, { unit: join(home, '.config/systemd/user/autoregistry.service') });
}
