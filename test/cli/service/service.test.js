import '../../rig/isolate.js';
import { cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import t from 'tap';
import { root } from '../../rig/engines.js';
import { file, folder, freePort, listen, run, waitFor } from '../../rig/processes.js';
import { user } from './user.js';

const processesOf = (text) =>
  readdirSync('/proc')
    .filter((name) => /^\d+$/.test(name))
    .filter((pid) => {
      try {
        return readFileSync(`/proc/${pid}/cmdline`, 'utf8').includes(text);
      } catch {
        // It has just ended.
        return false;
      }
    }).length;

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
  await waitFor('its processes to end', () => processesOf(cli.dataDir) === 0);
  t.match([await cli('status'), await cli('down')], [{ code: 1 }, { code: 0, stdout: /was not up/ }]);
});

await t.test('it replaces an older version, and leaves a newer one', async (t) => {
  const older = await user(t, { version: '0.1.9' });
  const current = await user(t, { home: older.home });
  await older('up');
  t.match(await current.json('up'), { change: 'replaced' });
  t.match(await older.json('up'), { change: 'newer' });
});

await t.test('a proxy in a terminal goes on if the service fails, and ends if it starts', async (t) => {
  const cli = await user(t);
  const terminal = cli.start('serve', '--registry', 'own.test');
  await cli.comesUp();
  t.match(await cli('up', '--certs-dir', join(file(''), 'certs')), {
    code: 1,
    stderr: /did not start: cannot keep the CA.*all is as it was before/,
  });
  t.match(await cli.json('status'), { pid: terminal.child.pid });
  t.match(await cli.get('/api/status'), 'own.test');
  t.match(await cli.get('/metrics'), 'autoregistry_');
  t.match(await cli.json('up'), { change: 'replaced' });
  t.equal(await terminal.exited, 0);
});

await t.test('one that is too old to stand by is replaced by its like', async (t) => {
  const older = await user(t);
  const dist = join(older.clone, 'dist');
  for (const path of readdirSync(dist)
    .filter((name) => /^cli.*js$/.test(name))
    .map((name) => join(dist, name)))
    writeFileSync(
      path,
      readFileSync(path, 'utf8').replaceAll(/standBy:(?= (needsProxy|\(\) => Promise))/g, 'unknownThen:'),
    );
  const port = await freePort();
  const terminal = older.start('serve', '--registry', 'own.test', '--listen', `127.0.0.1:${port}`);
  await older.comesUp(port);
  const ca = await older.get('/ca.crt', port);
  t.match(await older.with({ from: root })('up', '--certs-dir', join(file(''), 'certs')), { code: 1 });
  t.same([await terminal.exited, await older.get('/ca.crt', port)], [0, ca]);
  t.match(await older.get('/api/status', port), 'own.test');
});

await t.test('commands at the same time take turns', async (t) => {
  const cli = await user(t);
  const results = await Promise.all([cli.json('up'), cli.json('up'), cli.json('up')]);
  t.same(results.map(({ change }) => change).sort(), ['running', 'running', 'started']);
});

await t.test('the supervisor ends with its data folder', async (t) => {
  const cli = await user(t);
  await cli('up');
  t.equal(processesOf(cli.dataDir), 2);
  rmSync(cli.dataDir, { recursive: true });
  await waitFor('its processes to end', () => processesOf(cli.dataDir) === 0);
});

await t.test('a port is in use also if it can be bound, and another program gets its loopback', async (t) => {
  // As on macOS and Windows, where a wildcard address and 127.0.0.1 are bound side by side.
  const cli = await user(t, { env: { AUTOREGISTRY_LISTEN: ':3128' } });
  const other = await listen(
    t,
    createServer((socket) => socket.end('HTTP/1.1 200 OK\r\n\r\n')),
  );
  const redirect = `table ip other { chain out { type nat hook output priority 0; ip daddr 127.0.0.1 tcp dport 3128 redirect to :${other}; }; }`;
  await cli('up');
  await run(['nft', '-f', file(`${redirect}\n`)]);
  t.teardown(() => run(['nft', 'flush', 'ruleset']));
  t.match(await cli.check('port'), { status: 'fail', detail: 'another program answers on 127.0.0.1:3128' });
  await cli('down');
  t.match(await cli('serve'), { code: 1, stderr: /cannot listen on :3128: the port is in use/ });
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
