import '../../rig/isolate.js';
import {
  appendFileSync,
  chownSync,
  copyFileSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { createServer } from 'node:net';
import { dirname, join } from 'node:path';
import t from 'tap';
import { startDockerd } from '../../rig/dockerd.js';
import { envOf, root } from '../../rig/engines.js';
import { attempt, folder, freePort, listen, run, start, waitFor } from '../../rig/processes.js';
import { startRegistry } from '../../rig/registry.js';
import { RUNTIME_FOLDER } from '../../rig/systemd.js';
import { cloneProject, systemdUser } from './user.js';

const variablesOf = (pid) =>
  Object.fromEntries(
    readFileSync(`/proc/${pid}/environ`, 'utf8')
      .split('\0')
      .map((pair) => pair.split(/=([^]*)/)),
  );

await t.test('it outlives a crash and a login, in odd shells, until down', async (t) => {
  const odd = 'a "b" \\n $HOME %h\nnext\t\'';
  const cli = await systemdUser(t, {
    manager: { env: { DOCKER_HOST: 'tcp://managers.test:2375' } },
    env: { AWS_ODD: odd, DOCKER_HOST: undefined },
  });
  t.match(await cli.with({ env: { XDG_CONFIG_HOME: folder() } }).json('up'), {
    change: 'started',
    manager: 'systemd',
  });
  t.equal(statSync(cli.unit).mode & 0o777, 0o600);
  const env = { XDG_RUNTIME_DIR: RUNTIME_FOLDER, HOME: cli.home };
  t.match(await attempt(['systemd-analyze', '--user', 'verify', cli.unit], { env }), {
    code: 0,
    output: /^$/,
  });
  const { pid } = await cli.json('up');
  t.has(
    variablesOf(pid),
    { AWS_ODD: odd, DOCKER_HOST: '' },
    "it has the shell's variables, and not the manager's",
  );

  const venv = cli.with({
    env: { PATH: `${folder({ python: '#!/bin/sh' })}:${envOf().PATH}`, SSH_AUTH_SOCK: '/other' },
  });
  t.match(await venv.json('up'), { change: 'running', pid }, 'a PATH and an agent that do not matter');
  const helpers = folder({ 'docker-credential-new': '#!/bin/sh' });
  t.match(await cli.with({ env: { PATH: `${helpers}:${process.env.PATH}` } }).json('up'), {
    change: 'replaced',
  });

  process.kill((await cli.json('status')).pid, 'SIGKILL');
  await waitFor('a restart', async () => (await cli.json('status')).running);
  await cli.logout();
  t.match(await cli('status'), { code: 1, stdout: /your systemd is not running/ });
  await cli.login();
  await cli.comesUp();
  t.match(await cli.with({ env: { XDG_DATA_HOME: folder() } })('status'), {
    stdout: /^no proxy uses this data folder; the service has .*add --data-dir/,
  });
  t.match(await cli.check('service'), { status: 'ok' });

  t.match(await cli.with({ env: { XDG_RUNTIME_DIR: undefined } })('down'), { code: 0, stdout: /is down/ });
  t.same([await cli.answers(), existsSync(cli.unit)], [false, false]);
  t.equal(await cli.systemctl('list-units', '--all', '--no-legend', 'autoregistry*'), '');
  t.notMatch(readdirSync(join(cli.dataDir, 'service')).join(), /package/);
});

await t.test('it outlives its package and its Node', async (t) => {
  const cli = await systemdUser(t);
  const versions = join(folder(), "o'brien $x\\y\nz");
  const [old, newer] = ['v1', 'v2'].map((version) => join(versions, version, 'bin/node'));
  mkdirSync(dirname(old), { recursive: true });
  copyFileSync(process.execPath, old);
  // No other Node is in reach of the service.
  const hidden = ['/usr/local/bin/node', '/usr/bin/node'].filter((path) => existsSync(path));
  for (const path of hidden) await run(['mount', '--bind', '/dev/null', path]);
  t.teardown(async () => {
    for (const path of hidden) await run(['umount', '-l', path]);
  });
  const own = join(folder(), 'node');
  copyFileSync(old, own);
  const bare = { PATH: '/usr/bin' };
  const [shell, later] = [old, own].map((node) =>
    cli.with({ program: [node], env: bare, from: node === old ? cli.clone : root }),
  );
  t.match(await shell('up'), { code: 0 });

  appendFileSync(join(cli.clone, 'dist/app/app.js'), '// a later commit\n');
  t.match(await shell.check('service'), { status: 'warn', detail: /another build/ });
  t.match(await shell.json('up'), { change: 'replaced' });
  t.equal(readdirSync(join(cli.dataDir, 'service')).filter((name) => name.startsWith('package')).length, 1);

  rmSync(cli.clone, { recursive: true });
  t.match(await cli.get('/'), '<title>', 'files that it reads late are still there');
  rmSync(old);
  await cli.loginAgain();
  const named = /Node no longer runs at .*v1.*install Node/s;
  await waitFor('the cause', async () => named.test((await later('logs')).output));
  t.match((await later('status')).stdout, /Node no longer runs at .*install Node/);
  t.match(await later.check('service'), { status: 'fail', detail: /Node no longer runs/ });

  mkdirSync(dirname(newer), { recursive: true });
  symlinkSync(own, newer);
  await cli.loginAgain();
  t.ok(await cli.comesUp(), 'it starts with the version beside the old one');
});

await t.test('a stopped service keeps its flags, and a deleted data folder does not hide it', async (t) => {
  const cli = await systemdUser(t);
  const [port, dataDir] = [await freePort(), join(folder(), 'long'.repeat(25))];
  const shell = cli.with({ env: { AUTOREGISTRY_DATA_DIR: dataDir, TMPDIR: folder() } });
  await shell('up', '--listen', `127.0.0.1:${port}`, '--registry', 'own.test');
  await cli.systemctl('stop', 'autoregistry*');
  t.match(
    (await shell('status')).stdout,
    new RegExp(`was stopped; fix: autoregistry up .*:${port} --registry=own.test`),
  );
  await shell('doctor', '--fix');
  t.match(await cli.get('/api/status', port), 'own.test');

  await cli.logout();
  const other = createServer();
  await listen(t, other, port);
  await cli.login();
  await waitFor('the cause', async () =>
    /can't start: .*port is in use/.test((await shell('status')).stdout),
  );
  t.match(await shell('up', '--listen', `127.0.0.1:${port}`), {
    code: 1,
    stderr: /port is in use.*as it was before/,
  });
  other.shut();
  await cli.comesUp(port);
  t.match(await cli.get('/api/status', port), 'own.test', 'it comes back by itself, as it was installed');

  t.match(
    (await shell('up')).stderr,
    /the old service had --listen=\S+ --registry=own.test, and this one has not/,
  );
  rmSync(dataDir, { recursive: true });
  t.match((await shell('status')).stdout, /launch.sh is gone; fix: autoregistry up/);
  t.match(await shell('down'), { code: 0, stdout: /is down/ });
  t.same([await cli.answers(), existsSync(dataDir)], [false, false]);
});

await t.test("it takes over the first release's unit", async (t) => {
  const cli = await systemdUser(t);
  const [earlier, dataDir] = [cloneProject(), folder()];
  const shell = cli.with({ env: { XDG_DATA_HOME: dataDir } });
  mkdirSync(dirname(cli.unit), { recursive: true });
  writeFileSync(
    cli.unit,
    `[Service]
ExecStart="${process.execPath}" "${earlier}/dist/cli.js" "serve" "--data-dir=${dataDir}/autoregistry" "--listen=127.0.0.1:${cli.port}"
Environment="AUTOREGISTRY_DOCKER_HOST=none"
Environment="AUTOREGISTRY_SERVICE_LOG=${dataDir}/log"
Restart=always
[Install]
WantedBy=default.target
`,
  );
  await cli.systemctl('enable', '--now', 'autoregistry');
  await cli.comesUp();
  t.match(await shell.json('status'), { manager: 'systemd' });
  rmSync(earlier, { recursive: true });
  t.match(await shell.check('service'), { status: 'fail', detail: /cli.js is gone/, fix: /up --listen/ });
  t.match(await shell.json('up'), { change: 'replaced' });
  await cli.loginAgain();
  t.ok(await cli.comesUp());
});

await t.test('doctor says what the service reaches, and not what the shell does', async (t) => {
  const docker = await startDockerd(t, 'old');
  const registry = await startRegistry(t, { tls: true });
  const home = folder({
    'autoregistry.yaml': `registries: {corp.test: {upstream: '${registry.url}'}}`,
    'config.json': JSON.stringify({ credsStore: 'late' }),
  });
  const cli = await systemdUser(t, {
    manager: { privileged: false },
    env: {
      AUTOREGISTRY_DOCKER_HOST: docker.host,
      AUTOREGISTRY_CONFIG: join(home, 'autoregistry.yaml'),
      DOCKER_CONFIG: home,
    },
  });
  chownSync(docker.socket, 4242, 4242);
  t.match(await cli('up'), { code: 0, stderr: /the service cannot reach Docker: .*EACCES.*terminate-user/ });
  const helpers = folder({ 'docker-credential-late': '#!/bin/sh\necho \'{"Username":"a","Secret":"b"}\'' });
  const shell = cli.with({
    env: { PATH: `${helpers}:${process.env.PATH}`, NODE_EXTRA_CA_CERTS: registry.settings.caFile },
  });
  const failures = async () => (await shell.json('doctor')).filter(({ status }) => status === 'fail');
  t.match(await failures(), [
    { name: 'daemon', detail: /EACCES/ },
    {
      name: 'credentials',
      detail: /late is not on the PATH/,
      fix: /autoregistry up in a shell that finds it/,
    },
    { name: 'registry corp.test', detail: /this shell reaches it, but not the proxy/ },
  ]);
  chownSync(docker.socket, 0, 0);
  await shell('up');
  t.same(await failures(), []);

  // This ssh lets in whoever has an agent with a key.
  const bin = folder({
    ssh: `#!/bin/sh\nssh-add -l >/dev/null 2>&1 || { echo 'Permission denied (publickey).' >&2; exit 255; }\nLD_LIBRARY_PATH=${envOf().LD_LIBRARY_PATH} exec socat - UNIX:${docker.socket}\n`,
  });
  const env = {
    PATH: `${bin}:${envOf().PATH}`,
    AUTOREGISTRY_DOCKER_HOST: 'ssh://build.test',
    SSH_AUTH_SOCK: join(bin, 'agent'),
  };
  const agent = start(['ssh-agent', '-D', '-a', env.SSH_AUTH_SOCK]);
  await run(['ssh-keygen', '-q', '-t', 'ed25519', '-N', '', '-f', join(bin, 'key')]);
  await waitFor('the agent', () => run(['ssh-add', join(bin, 'key')], { env }).then(() => true));
  t.match(await cli.with({ env })('up'), { code: 0, stderr: /^$/ });
  await agent.stop();
  await cli.loginAgain();
  await cli.comesUp();
  t.match(await cli.with({ env }).check('daemon'), {
    status: 'fail',
    fix: /ssh-add, and run autoregistry up/,
  });
});
