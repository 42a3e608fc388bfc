// The certificates that we issue, as openssl and curl judge them.
import '../../rig/isolate.js';
import { X509Certificate } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { Authority } from '../../../dist/base/tls/authority.js';
import { openCa } from '../../../dist/base/tls/ca-files.js';
import { certificate, RSA } from '../../rig/pki.js';
import { attempt, file, folder, run } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';

const LONG = `${'a'.repeat(60)}.${'b'.repeat(60)}.test`;

await t.test('a client that rejects our certificate is named, with the fix', async (t) => {
  const proxy = await startProxy(t, { registries: { 'dev.registry.test:5443': { upstream: 'none' } } });
  await attempt(['curl', '-s', '--noproxy', '', '-x', proxy.url, 'https://dev.registry.test:5443/v2/']);
  t.match((await proxy.logged('distrust')).msg, /^client 127.0.0.1 .*dev.registry.test:5443.*install-ca.sh/);
});

await t.test("a company's CA works as PKCS#1, PKCS#8, ECDSA or an intermediate", async (t) => {
  const root = await certificate({
    subject: '/O=Société Ü/CN=root',
    isCa: true,
    key: RSA,
  });
  const pkcs1 = folder({ 'ca.crt': Buffer.from(`\ufeff${root.cert.replaceAll('\n', '\r\n')}`, 'utf16le') });
  writeFileSync(join(pkcs1, 'ca.key'), root.privateKey.export({ type: 'pkcs1', format: 'pem' }));
  const intermediate = await certificate({ subject: '/CN=issuing', isCa: true, issuer: root });
  for (const path of [root.path, pkcs1, intermediate.path]) {
    const { cert } = await new Authority(await openCa(path)).issue(['ghcr.io']);
    t.match(
      await run([
        'openssl',
        'verify',
        '-CAfile',
        root.certFile,
        '-untrusted',
        file(cert),
        '-verify_hostname',
        'ghcr.io',
        file(cert),
      ]),
      /: OK$/,
    );
  }
  await t.rejects(
    openCa((await certificate({ isCa: true, issuer: root, key: ['ed25519'] })).path),
    /type ed25519; use RSA/,
  );
  await t.rejects(
    openCa((await certificate({ isCa: true, key: ['rsa', { modulusLength: 1024 }] })).path),
    /type rsa 1024/,
  );
  await t.rejects(openCa((await certificate()).path), /not a CA certificate/);
});

await t.test('leaves pass strict verification, and name constraints hold', async (t) => {
  const ca = await openCa(folder(), ['ghcr.io', LONG]);
  const verify = async (name) => {
    const { cert } = await new Authority(ca).issue([name]);
    t.match(new X509Certificate(cert).serialNumber, /^[4-7][0-9A-F]{31}$/);
    return (
      await attempt([
        'openssl',
        'verify',
        '-x509_strict',
        '-purpose',
        'sslserver',
        '-CAfile',
        ca.path,
        file(cert),
      ])
    ).output;
  };
  t.match(await verify('ghcr.io'), /: OK/);
  t.match(await verify(LONG), /: OK/);
  t.match(await verify('bank.example'), /permitted subtree violation/);
  t.match(await verify('192.0.2.1'), /excluded subtree violation/);
  t.same(await new Authority(ca).forbidden(['ghcr.io', 'x.ghcr.io', 'quay.io']), ['quay.io']);
});
