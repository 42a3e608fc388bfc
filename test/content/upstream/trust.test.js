import '../../rig/isolate.js';
import { copyFileSync, mkdirSync, readFileSync, rmSync } from 'node:fs';
import { createServer } from 'node:https';
import { join } from 'node:path';
import t from 'tap';
import { systemRoots } from '../../../dist/base/tls/system-roots.js';
import { certsFolders } from '../../../dist/base/tls/trust.js';
import { HOME } from '../../rig/environment.js';
import { open } from '../../rig/http.js';
import { image, MANIFEST } from '../../rig/images.js';
import { addNames } from '../../rig/network.js';
import { certificate } from '../../rig/pki.js';
import { attempt, file, folder, listen, waitFor } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';
import { answered, expectWarnings, notice } from '../../rig/warnings.js';

addNames('127.0.0.1', 'corp.test');
const company = await certificate({ subject: '/CN=company', isCa: true });
const [server, laptop] = [
  await certificate({ issuer: company, names: ['corp.test'] }),
  await certificate({ issuer: company }),
];
const app = await image();
const answer = (request, response) =>
  response.writeHead(200, { 'content-type': MANIFEST, 'docker-content-digest': app.digest }).end(app.bytes);
const OPEN = `corp.test:${await listen(t, createServer(server, answer))}`;
const MUTUAL = `corp.test:${await listen(t, createServer({ ...server, ca: company.cert, requestCert: true }, answer))}`;
const registries = { [OPEN]: {}, [MUTUAL]: {} };
const pulls = async (proxy, host = OPEN) =>
  (await proxy.manifest(`${host}/app:${Date.now()}`)).source !== undefined;

function place(target, files) {
  mkdirSync(target, { recursive: true });
  for (const [name, source] of Object.entries(files)) copyFileSync(source, join(target, name));
}

await t.test(
  "the system's store and the usual variables are trusted, also a CA that comes later",
  async (t) => {
    expectWarnings(t, answered(502));
    for (const env of [
      { SSL_CERT_FILE: company.certFile },
      { SSL_CERT_DIR: `/none:${company.path}` },
      { NODE_EXTRA_CA_CERTS: company.certFile },
    ])
      t.ok(await pulls(await startProxy(t, { registries }, { env })), Object.keys(env)[0]);
    const proxy = await startProxy(t, { registries });
    t.notOk(await pulls(proxy));
    place('/etc/ssl/certs', { 'company.pem': company.certFile });
    await waitFor('the new CA', () => pulls(proxy));
    rmSync('/etc/ssl/certs/company.pem');
  },
);

await t.test(
  "Docker's and Podman's certs.d count for their own host only, with client certificates",
  async (t) => {
    expectWarnings(t, answered(502));
    for (const parent of ['/etc/docker', '/etc/containers', '.docker', '.config/containers']) {
      const proxy = await startProxy(t, { registries });
      const certs = join(parent.startsWith('/') ? '' : HOME, parent, 'certs.d');
      place(join(certs, MUTUAL), {
        'any.crt': company.certFile,
        'me.cert': laptop.certFile,
        'me.key': laptop.keyFile,
      });
      t.same([await pulls(proxy, MUTUAL), await pulls(proxy, OPEN)], [true, false], parent);
      rmSync(certs, { recursive: true });
    }
  },
);

await t.test('certFile and keyFile give a client certificate, and its lack is explained', async (t) => {
  expectWarnings(t, answered(502), notice('bad-settings'));
  const caFile = company.certFile;
  const proxy = await startProxy(t, { registries: { [MUTUAL]: { caFile } } });
  t.match(await proxy.manifest(`${MUTUAL}/app:1`), { status: 502 });
  await t.rejects(
    proxy.configure({
      registries: { [MUTUAL]: { caFile, certFile: laptop.certFile, keyFile: server.keyFile } },
    }),
    /are not a PEM certificate and its key/,
  );
  await proxy.configure({
    registries: { [MUTUAL]: { caFile, certFile: laptop.certFile, keyFile: laptop.keyFile } },
  });
  t.ok(await pulls(proxy, MUTUAL));
});

await t.test('our certificates are valid for a clock that is eight weeks behind', async (t) => {
  const proxy = await startProxy(t, { registries });
  const { response } = await open(`https://${OPEN}/v2/`, {
    via: proxy.port,
    ca: proxy.ca,
    headers: { connection: 'keep-alive' },
  });
  const leaf = file(response.socket.getPeerX509Certificate().toString());
  response.destroy();
  const then = String(Math.round(Date.now() / 1000) - 56 * 86400);
  t.match(await attempt(['openssl', 'verify', '-attime', then, '-CAfile', proxy.caFile, leaf]), { code: 0 });
});

await t.test("macOS's and Windows's stores are read with their own tools, here stand-ins", async (t) => {
  const distrusted = await certificate({ subject: '/CN=distrusted', isCa: true });
  const security = (_, [verb, , path]) => {
    if (verb === 'find-certificate') return distrusted.cert + company.cert + laptop.cert;
    if (readFileSync(path, 'utf8') !== company.cert) throw new Error('not trusted');
  };
  const among = (roots) =>
    [company, distrusted, laptop].map(({ cert }) => roots.some((root) => root.replaceAll('\r', '') === cert));
  t.same(among(systemRoots({}, 'darwin', security)), [true, false, false]);
  t.same(
    among(systemRoots({ SSL_CERT_DIR: folder() }, 'win32', () => company.cert.replaceAll('\n', '\r\n'))),
    [true, false, false],
  );
  t.match(
    certsFolders('corp.test:5443', { ProgramData: 'C:' }, 'win32').at(-1),
    /docker.certs\.d.corp\.test5443$/,
  );
});
