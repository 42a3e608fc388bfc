import { writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import t from 'tap';
import { cleanEnv } from '../../rig/environment.js';
import { image, push } from '../../rig/images.js';
import { accepts, attempt, file, folder, freePort, listen, start, waitFor } from '../../rig/processes.js';
import { CLI, startProxy, urlOf } from '../../rig/proxy.js';
import { expectWarnings } from '../../rig/warnings.js';

const options = (home = folder()) => ({ cwd: home, env: cleanEnv(home) });
const cli = (...words) => attempt([...CLI, ...words], options());
const registries = { 'dev.registry.test': { upstream: 'none' } };

await t.test('with no settings it serves, prints the k3d command, and stops on SIGINT', async (t) => {
  const port = await freePort();
  const serve = start(
    [...CLI, 'serve', '--listen', `127.0.0.1:${port}`, '--certs-dir', 'my certs'],
    options(),
  );
  await waitFor(
    'the greeting',
    () => /no Docker daemon/.test(serve.stdout) && /k3d cluster/.test(serve.stdout),
  );
  t.match(serve.stdout, `--env 'CONTAINERD_HTTPS_PROXY=http://host.k3d.internal:${port}@server:*;agent:*'`);
  t.match(
    serve.stdout,
    /--volume '\S+my certs.ca.crt:\/etc\/ssl\/certs\/autoregistry-ca.crt:ro@server:\*;agent:\*'/,
  );
  t.notMatch(serve.stdout, '\x1b', 'no colour in a pipe');
  t.equal(await serve.stop('SIGINT'), 0);
});

await t.test('a bad start gives one line, no stack trace, and the right exit code', async (t) => {
  const busy = await listen(t, createServer());
  const running = await startProxy(t, { registries });
  const future = folder({ 'format.json': '{"version":99}' });
  const local = ['--listen', '127.0.0.1:0'];
  const cases = [
    [['--listen', `127.0.0.1:${busy}`], 1, /cannot listen on 127.0.0.1:\d+: the port is in use/],
    [[...local, '--data-dir', join(file(''), 'below')], 1, /cannot use the data folder .*--data-dir/],
    [[...local, '--certs-dir', join(file(''), 'below')], 1, /cannot keep the CA in .*--certs-dir/],
    [[...local, '--data-dir', running.dataDir], 1, /another autoregistry is using/],
    [[...local, '--data-dir', future], 1, /has format 99, but this release reads format 1/],
    [['--config', file('lisen: 1')], 2, /:1: lisen: unknown key; did you mean "listen"/],
    [['--config', 'missing.yaml'], 2, /cannot read the settings file missing.yaml: there is no such file/],
    [
      [...local, '--config', file('registries: {a.test: {caFile: gone.pem}}')],
      2,
      /cannot read the caFile .*gone.pem/,
    ],
    [
      [...local, '--config', file('registries: {a.test: {credentials: {username: a, passwordEnv: UNSET}}}')],
      2,
      /\$UNSET is empty/,
    ],
  ];
  for (const [args, code, message] of cases) {
    const result = await cli('serve', ...args);
    t.match(result, { code, stderr: message });
    t.match(result.stderr, /^autoregistry: .*\n$/);
  }
});

await t.test(
  'of several processes that start on one folder, one serves, also where the path is long',
  async (t) => {
    const dataDir = join(folder(), 'x'.repeat(120));
    const serves = [1, 2, 3].map(() =>
      start([...CLI, 'serve', '--listen', '127.0.0.1:0', '--data-dir', dataDir], options()),
    );
    await waitFor('all to settle', () =>
      serves.every(({ output }) => /listening|another autoregistry/.test(output)),
    );
    t.equal(serves.filter(({ output }) => output.includes('listening')).length, 1);
    await Promise.all(serves.map((serve) => serve.stop()));
  },
);

await t.test('help, version and wrong usage', async (t) => {
  t.match(await cli('--help'), { code: 0, stdout: /Examples:\n {2}autoregistry serve/ });
  t.match(await cli('prune', '--help'), { code: 0, stdout: /autoregistry prune --dry-run/ });
  t.match(await cli('--version'), { code: 0, stdout: /^\d+\.\d+\.\d+\n$/ });
  for (const words of [
    [],
    ['serv'],
    ['serve', '--port', '1'],
    ['why'],
    ['why', 'Not A Name'],
    ['k3d', 'create'],
  ])
    t.equal((await cli(...words)).code, 2, words.join(' '));
});

await t.test('settings are found in the working folder', async (t) => {
  const home = folder();
  writeFileSync(join(home, 'autoregistry.yaml'), 'certsDir: from-the-file');
  t.match((await attempt([...CLI, 'ca', 'print', '--json'], options(home))).stdout, /from-the-file/);
});

await t.test('shutdown waits for a transfer, up to its deadline', async (t) => {
  expectWarnings(t, 'transfers-cut');
  const proxy = await startProxy(t, { registries }, { command: CLI });
  const big = await image([40_000_000]);
  await push((path, more) => proxy.ask(`https://dev.registry.test${path}`, more), 'big:1', big);
  const url = urlOf(`dev.registry.test/big@${big.layers[0].digest}`, 'blobs');

  const { response } = await proxy.open(url);
  const stopping = proxy.stop('SIGTERM');
  await waitFor('the port to close', () =>
    accepts(proxy.port, '127.0.0.1').then(
      () => false,
      () => true,
    ),
  );
  t.ok((await buffer(response)).equals(big.layers[0].bytes));
  t.equal(await stopping, 0);

  await proxy.start({ drainSeconds: 0.2 });
  const stalled = await proxy.open(url);
  t.equal(await proxy.stop('SIGTERM'), 0);
  await t.rejects(buffer(stalled.response));
});
