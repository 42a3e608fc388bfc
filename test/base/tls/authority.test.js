import { once } from 'node:events';
import { copyFileSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { connect } from 'node:tls';
import t from 'tap';
import { openCa } from '../../../dist/base/tls/ca-files.js';
import { cleanEnv } from '../../rig/environment.js';
import { tunnel } from '../../rig/http.js';
import { certificate } from '../../rig/pki.js';
import { folder, run } from '../../rig/processes.js';
import { CLI, startProxy } from '../../rig/proxy.js';

const LONG = `${'a'.repeat(60)}.${'b'.repeat(60)}.test`;
const hosted = { upstream: 'none' };

await t.test('the CA is made once, with a private key, also by processes that start together', async (t) => {
  const path = join(folder(), 'certs');
  const printed = await Promise.all(
    [1, 2, 3, 4].map(() => run([...CLI, 'ca', 'print', '--certs-dir', path], { env: cleanEnv() })),
  );
  t.same([...new Set(printed)], [(await openCa(path)).pem.trim()]);
  t.same(readdirSync(path).sort(), ['ca.crt', 'ca.key']);
  if (process.platform !== 'win32') t.equal(statSync(join(path, 'ca.key')).mode & 0o777, 0o600);
});

await t.test('a crash between the two files is finished by the next start', async (t) => {
  const path = folder();
  const { pem } = await openCa(path);
  writeFileSync(join(path, 'ca.pending'), readFileSync(join(path, 'ca.key')) + pem);
  rmSync(join(path, 'ca.crt'));
  t.equal((await openCa(path)).pem, pem);
});

await t.test('a damaged, mismatched or half CA is an error, and is left as it is', async (t) => {
  const other = await certificate({ isCa: true });
  const damages = [
    [(path) => writeFileSync(join(path, 'ca.crt'), ''), /ca.crt is not a PEM certificate/],
    [(path) => writeFileSync(join(path, 'ca.key'), 'junk'), /ca.key is not a PEM private key/],
    [(path) => copyFileSync(other.keyFile, join(path, 'ca.key')), /ca.key does not match/],
    [(path) => rmSync(join(path, 'ca.key')), /ca.key is missing/],
    [(path) => rmSync(join(path, 'ca.crt')), /ca.crt is missing/],
  ];
  for (const [damage, message] of damages) {
    const { path } = await certificate({ isCa: true });
    damage(path);
    const contents = () => readdirSync(path).map((name) => readFileSync(join(path, name), 'utf8'));
    const before = contents();
    await t.rejects(openCa(path), message);
    t.same(contents(), before);
  }
});

await t.test('through the proxy', async (t) => {
  const proxy = await startProxy(t, {
    registries: {
      'dev.registry.test:5443': hosted,
      '127.0.0.1:5443': hosted,
      '[::1]:5443': hosted,
      [LONG]: hosted,
    },
  });
  for (const host of ['DEV.Registry.test:5443', '127.0.0.1:5443', LONG])
    t.equal((await proxy.ask(`https://${host}/v2/`)).status, 200, host);

  const handshake = async (options) => {
    const { socket } = await tunnel(proxy.port, 'dev.registry.test:5443');
    return connect({ socket, servername: 'dev.registry.test', ca: proxy.ca, ...options });
  };
  const first = await handshake();
  const [session] = await once(first.resume(), 'session');
  const second = await handshake({ session });
  await once(second, 'secureConnect');
  t.ok(second.isSessionReused(), 'TLS sessions resume');
  for (const socket of [first, second]) socket.destroy();

  const { backup, pem } = await proxy.cliJson('ca', 'rotate');
  t.equal(readFileSync(join(backup, 'ca.crt'), 'utf8'), proxy.ca, 'ca rotate keeps the old CA');
  t.equal(
    (await proxy.ask('https://dev.registry.test:5443/v2/', { ca: pem })).status,
    200,
    'and the proxy uses the new one at once',
  );
  t.equal((await proxy.cli('ca', 'print')).stdout, pem);
});
