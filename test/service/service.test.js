import '../rig/isolate.js';
import { cpSync, existsSync, readFileSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import t from 'tap';
import { root } from '../rig/engines.js';
import { ask } from '../rig/http.js';
import { attempt, folder, freePort, listen, start, waitFor } from '../rig/processes.js';
import { cleanEnv } from '../rig/proxy.js';

/** A clone of the built project, and a user of it. `systemctl` stands in for this machine's own. */
async function user(
  t,
  { systemctl = '#!/bin/sh\nexit 1\n', version, home = join(folder(), 'my %h $home') } = {},
) {
  const clone = folder({ 'certs/.keep': '' });
  for (const name of ['dist', 'scripts', 'package.json'])
    cpSync(join(root, name), join(clone, name), { recursive: true });
  symlinkSync(join(root, 'node_modules'), join(clone, 'node_modules'));
  if (version) writeFileSync(join(clone, 'package.json'), JSON.stringify({ type: 'module', version }));
  const [bin, port] = [folder({ systemctl }), await freePort()];
  const env = {
    ...cleanEnv(home),
    PATH: `${bin}:${process.env.PATH}`,
    AUTOREGISTRY_LISTEN: `127.0.0.1:${port}`,
    AUTOREGISTRY_DOCKER_HOST: 'none',
  };
  const command = (words) => [[process.execPath, join(clone, 'dist/cli.js'), ...words], { cwd: clone, env }];
  const cli = (...words) => attempt(...command(words));
  t.teardown(() => cli('down'));
  return Object.assign(cli, {
    home,
    clone,
    bin,
    json: async (...words) => JSON.parse((await cli(...words, '--json')).stdout),
    start: (...words) => start(...command(words)),
    get: async (path) => (await ask(`http://127.0.0.1:${port}${path}`)).text,
  });
}

await t.test('with no service manager it runs detached, and comes back after a crash', async (t) => {
  const cli = await user(t);
  t.match(await cli('status'), { code: 1, stdout: /is down; start it with: autoregistry up/ });
  t.match(await cli('up'), { code: 0, stdout: /is up at http.*\n.*won't outlive a reboot/ });
  t.equal(await cli.get('/healthz'), 'ok\n', 'it returns once the proxy answers');
  const { pid } = await cli.json('status');
  t.match(await cli.json('up'), { change: 'running', pid });

  const following = cli.start('logs', '-f');
  await waitFor('the log', () => following.stdout.includes('listening on'));
  process.kill(pid, 'SIGKILL');
  await waitFor('the restart in the log', () => following.stdout.split('listening on').length === 3);
  await following.stop();
  t.not((await cli.json('status')).pid, pid);

  const taken = await listen(t, createServer());
  t.match(await cli('up', '--listen', `127.0.0.1:${taken}`), {
    code: 1,
    stderr: /did not start: .*the port is in use/,
  });
  t.equal(await cli.get('/healthz'), 'ok\n', 'the service that worked is back');

  t.match(await cli('down'), { code: 0, stdout: /is down/ });
  await waitFor(
    'its processes to end',
    async () =>
      (
        await attempt([
          'grep',
          '-lsa',
          `${cli.clone}/dis[t]`,
          '-r',
          '--include=cmdline',
          '/proc',
          '--exclude-dir=[a-z]*',
        ])
      ).stdout === '',
  );
  t.match([await cli('status'), await cli('down')], [{ code: 1 }, { code: 0, stdout: /was not up/ }]);
});

await t.test('it replaces an older version, and leaves a newer one', async (t) => {
  const older = await user(t, { version: '0.1.9' });
  const current = await user(t, { home: older.home });
  await older('up');
  t.match(await current.json('up'), { change: 'replaced' });
  t.match(await older.json('up'), { change: 'newer' });
});

await t.test('under systemd it is a user unit', async (t) => {
  // It does with the unit what systemd's manual says.
  const systemctl = `#!${process.execPath}
const fs = require('node:fs');
const [, verb, , name] = process.argv.slice(2);
fs.appendFileSync(__dirname + '/calls', process.argv.slice(2).join(' ') + '\\n');
if (verb === 'disable') process.kill(Number(fs.readFileSync(__dirname + '/pid')));
if (verb !== 'enable') process.exit();
const unit = fs.readFileSync(process.env.HOME + '/.config/systemd/user/' + name, 'utf8').replace(/%(.)/g, (_, next) => next === '%' ? '%' : 'SPECIFIER');
const values = (key) => [...unit.matchAll(new RegExp('^' + key + '=(.*)', 'gm'))].map(([, value]) => value);
const [program, ...args] = values('ExecStart')[0].match(/"(\\\\.|[^"])*"/g).map((word) => JSON.parse(word).replace(/[$]([$]|\\w+)/g, (_, next) => next === '$' ? '$' : ''));
const env = Object.fromEntries(values('Environment').map((pair) => JSON.parse(pair).split(/=(.*)/)));
const log = fs.openSync(values('StandardOutput')[0].replace('append:', ''), 'a');
const child = require('node:child_process').spawn(program, args, { env, cwd: values('WorkingDirectory')[0], detached: true, stdio: ['ignore', log, log] });
fs.writeFileSync(__dirname + '/pid', String(child.pid));
child.unref();`;
  const cli = await user(t, { systemctl });
  const unit = join(cli.home, '.config/systemd/user/autoregistry.service');
  t.match(await cli.json('up'), { change: 'started', manager: 'systemd' });
  t.match(
    readFileSync(unit, 'utf8'),
    new RegExp(`Environment="PATH=${cli.bin}:[^]*Restart=always[^]*WantedBy=default.target`),
  );
  t.equal(statSync(unit).mode & 0o777, 0o600);
  t.match((await cli('logs')).stdout, 'listening on');
  await cli('down');
  t.notOk(existsSync(unit));
  t.match(
    readFileSync(join(cli.bin, 'calls'), 'utf8'),
    /--user enable --now autoregistry.service\n--user disable --now autoregistry.service/,
  );
});

await t.test('npm start, serve and up share one CA', async (t) => {
  const NPM_START = ['serve', '--certs-dir', 'certs'];
  async function caUnder(cli, words) {
    const proxy = cli.start(...words);
    const ca = await waitFor('the proxy', () => cli.get('/ca.crt'));
    await proxy.stop();
    return ca;
  }
  for (const order of [
    [NPM_START, ['serve']],
    [['serve'], NPM_START],
  ]) {
    const cli = await user(t);
    const first = await caUnder(cli, order[0]);
    t.equal(await caUnder(cli, order[1]), first);
    await cli('ca', 'rotate');
    const rotated = await caUnder(cli, order[0]);
    t.same([rotated === first, await caUnder(cli, order[1])], [false, rotated]);
  }

  const cli = await user(t);
  const stored = await caUnder(cli, ['serve']);
  const elsewhere = folder();
  const inClone = await caUnder(cli, ['serve', '--certs-dir', elsewhere]);
  cpSync(elsewhere, join(cli.clone, 'certs'), { recursive: true });
  t.same(
    [await caUnder(cli, NPM_START), await caUnder(cli, ['serve'])],
    [inClone, stored],
    'two that exist stay',
  );
  t.match((await cli('doctor')).stdout, /warn +CA: .*two CAs/);
  const running = cli.start(...NPM_START);
  await waitFor('the proxy', () => cli.get('/healthz'));
  t.match(await cli.json('up'), { change: 'replaced' });
  t.same([await running.exited, await cli.get('/ca.crt')], [0, inClone], 'up keeps the CA that was in use');
});
