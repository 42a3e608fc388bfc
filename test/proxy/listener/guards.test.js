// Seeded fuzzing of everything that takes bytes from outside. ROUNDS=N makes it longer, and SEED=N different.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { Readable } from 'node:stream';
import fc from 'fast-check';
import t from 'tap';
import { importArchive } from '../../../dist/docker/delivery/import-archive.js';
import { normalizePath } from '../../../dist/proxy/registry/request.js';
import { Catalog } from '../../../dist/content/store/catalog.js';
import { DiskStore } from '../../../dist/content/store/disk/disk-store.js';
import { ImageStore } from '../../../dist/content/store/image-store.js';
import { startFaults } from '../../rig/faults.js';
import { content, image, index, INDEX, MANIFEST, push, tar } from '../../rig/images.js';
import { file, folder, listen, sleep } from '../../rig/processes.js';
import { holds } from '../../rig/properties.js';
import { startProxy } from '../../rig/proxy.js';
import { ALICE, htpasswd } from '../../rig/registry.js';
import { startRegistryStandIn } from '../../rig/stand-ins/registry.js';
import { answered, expectWarnings, fallback } from '../../rig/warnings.js';

const ROUNDS = Number(process.env.ROUNDS ?? 150);
const [UP, DEV] = ['up.registry.test', 'dev.registry.test'];
const registry = await startRegistryStandIn(t);
const app = await registry.put('app:1', await image());
let rawAnswer = '';
const rawPort = await listen(
  t,
  createServer((socket) => socket.once('data', () => socket.end(rawAnswer))),
);
const registries = {
  [UP]: registry.settings,
  [DEV]: { upstream: 'none' },
  'raw.test': { upstream: `http://127.0.0.1:${rawPort}` },
};
// The rig fails a test whose proxy has logged an internal error.
const proxy = await startProxy(t, { registries, access: { tunnel: { allow: [`127.0.0.1:${rawPort}`] } } });
const send = (path, options) => proxy.ask(`https://${DEV}${path}`, options);
const isUp = async () => assert.equal((await proxy.direct('/healthz')).status, 200);

await push(send, 'app:1', app);
const disk = await DiskStore.open(folder());
const archive = await tar(
  [app, ...app.blobs].map(({ digest, bytes }) => [{ name: `blobs/sha256/${digest.slice(7)}` }, bytes]),
);

const PIECES = [
  '\r\n',
  '\0',
  '\x01',
  '\xff',
  '%',
  '%2f',
  '/../',
  '"',
  '\\',
  ':',
  ',',
  '-1',
  '099',
  '101',
  '1e99',
  'null',
  '[]',
  '{}',
  ' ',
];
/** A sound input, with a few places overwritten, cut or repeated. */
const mutated = (...sound) =>
  fc
    .tuple(
      fc.constantFrom(...sound),
      fc.array(fc.tuple(fc.nat(), fc.nat(6), fc.constantFrom('', ...PIECES)), { maxLength: 3 }),
    )
    .map(([text, edits]) =>
      Buffer.from(
        edits.reduce(
          (now, [at, cut, piece]) =>
            now.slice(0, at % now.length) + piece + now.slice((at % now.length) + cut),
          text,
        ),
        'latin1',
      ),
    );

async function sendRaw(bytes) {
  const socket = connect(proxy.port, '127.0.0.1')
    .on('error', () => {})
    .resume();
  socket.write(bytes);
  await Promise.race([once(socket, 'data').catch(() => {}), sleep(30)]);
  socket.destroy();
}

const head = 'HTTP/1.1\r\nHost: localhost\r\n';
const requests = mutated(
  `GET /v2/app/manifests/1?ns=${UP}&autoregistry-wait=1 ${head}Authorization: Bearer autoregistry.AAAA\r\n\r\n`,
  `GET /v2/app/blobs/${app.config.digest}?ns=${UP} ${head}Range: bytes=1-5\r\n\r\n`,
  `POST /v2/app/blobs/uploads/?ns=${DEV}&digest=${app.digest} ${head}Transfer-Encoding: chunked\r\n\r\n2\r\nab\r\n0\r\n\r\n`,
  `CONNECT ${UP}:443 ${head}\r\n\x16\x03\x01\x00\x05hello`,
  `CONNECT 127.0.0.1:${rawPort} ${head}\r\nhello`,
  `GET http://127.0.0.1:${rawPort}/ ${head}Connection: upgrade\r\nUpgrade: websocket\r\n\r\n`,
);
// The random requests and answers below fail in every way.
expectWarnings(t, 'failure', 'refusal', fallback('offline'));

await holds(
  t,
  'the listener outlives any request',
  [requests],
  (bytes) => sendRaw(bytes).then(isUp),
  2 * ROUNDS,
);

const answers = mutated(
  `HTTP/1.1 200 OK\r\nContent-Type: ${MANIFEST}\r\nContent-Length: ${app.bytes.length}\r\nConnection: close\r\n\r\n${app.bytes}`,
  'HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nTrailer: x\r\n\r\n2\r\nok\r\n0\r\n\r\n',
  `HTTP/1.1 401 No\r\nWWW-Authenticate: Bearer realm="http://127.0.0.1:${rawPort}/t",service="s",scope="a:b:c"\r\nContent-Length: 13\r\n\r\n{"token":"t"}`,
  'HTTP/1.1 412 No\r\nRetry-After: 1\r\nContent-Length: 41\r\n\r\n{"errors":[{"code":"A","message":"why"}]}',
  'HTTP/1.1 307 On\r\nLocation: /elsewhere\r\nLink: </v2/a>; rel="next"\r\nContent-Length: 0\r\n\r\n',
  'HTTP/1.1 099 O\x01K\r\nContent-Length: 0\r\n\r\n',
  'HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\n',
);
const urls = [
  `http://127.0.0.1:${rawPort}/`,
  'https://raw.test/v2/app/manifests/1',
  'https://raw.test/v2/app/tags/list',
  'https://raw.test/page',
];
await holds(
  t,
  'any answer of a forwarded server or an upstream, and any challenge, ends its request and nothing else',
  [answers],
  async (bytes) => {
    rawAnswer = bytes;
    const signal = AbortSignal.timeout(15_000);
    const outcomes = await Promise.all(urls.map((url) => proxy.ask(url, { signal }).catch(() => ({}))));
    assert.ok(!signal.aborted, 'the request hangs');
    assert.deepEqual(
      outcomes.filter(({ text }) => text?.includes('autoregistry failed')).map(({ text }) => text),
      [],
    );
    await isUp();
  },
  ROUNDS,
);

await holds(
  t,
  'a pushed manifest is taken or refused',
  [mutated(app.bytes.toString(), index([app]).bytes.toString())],
  async (body) => {
    const { status, text } = await send('/v2/app/manifests/fuzz', { method: 'PUT', body });
    assert.ok([201, 400].includes(status), text);
  },
  ROUNDS,
);

await holds(
  t,
  'a saved archive is read or refused',
  [mutated(archive.toString('latin1'))],
  async (bytes) => {
    const request = { id: app.digest, diffIds: [], open: async () => Readable.from([bytes]), progress() {} };
    const store = new ImageStore(disk, new Catalog(disk.records));
    const root = await importArchive(store, { ...request, hold: store.hold() }).catch(() => app);
    await disk.remove(app.digest);
    assert.equal(root.digest, app.digest);
  },
  ROUNDS,
);

const path = fc.array(
  fc.constantFrom(
    '/',
    '//',
    '\\',
    '.',
    '..',
    '%2e',
    '%2E%2e',
    '%2f',
    '%5c',
    '%25',
    '%',
    'v2',
    'a',
    '%61',
    'manifests',
    '#',
  ),
  { maxLength: 12 },
);
await holds(
  t,
  'a normal path is left alone by us and by URL, and hides nothing',
  [path],
  (parts) => {
    const normal = normalizePath(`/${parts.join('')}`);
    assert.deepEqual([normalizePath(normal), new URL(`http://host${normal}`).pathname], [normal, normal]);
    assert.doesNotMatch(normal.replace(/%2f|%5c/gi, '/'), /\/\.\.(\/|$)/);
  },
  3000,
);

await t.test('the path that was judged is the one that is sent', async (t) => {
  expectWarnings(t, answered(403));
  const front = await startFaults(t, registry.url);
  const access = { users: file(htpasswd([ALICE])), repositories: { alice: [`${UP}/allowed/**`] } };
  const gateway = await startProxy(t, { access, registries: { [UP]: front.settings } });
  for (const path of [
    '/v2/allowed/../app/manifests/2',
    '/x/%2e%2e/v2/app/manifests/2',
    '//v2/app/manifests/2',
    '/v2/app%2fmanifests%2f2',
    '/v2\\app/manifests/2/.',
    '/mirror/v2/app/manifests/2',
  ])
    t.equal(
      (await gateway.ask(`https://${UP}/`, { path, method: 'PUT', body: app.bytes, login: ALICE })).status,
      403,
      path,
    );
  t.same(front.requests, []);
});

await t.test('limits on descriptors and depth, and no manifest is a page', async (t) => {
  expectWarnings(t, answered(400));
  const put = (body, type = MANIFEST) =>
    send('/v2/app/manifests/limit', { method: 'PUT', body, headers: { 'content-type': type } });
  const json = JSON.parse(app.bytes);
  for (const layers of [Array(10_001).fill(json.layers[0]), Array(1_000_000).fill({})])
    t.match(await put(JSON.stringify({ ...json, layers })), {
      status: 400,
      text: /over the limit of 10000 descriptors/,
    });
  let nested = app;
  for (let depth = 0; depth < 9; depth++) nested = index([nested]);
  await t.rejects(push(send, 'app:deep', nested), /nested more than 8 deep/);
  await put(content(INDEX, { ...json, mediaType: 'text/html' }).bytes, 'text/html');
  const { headers } = await proxy.direct(`/v2/app/manifests/limit?ns=${DEV}`);
  t.match(headers, { 'content-security-policy': /sandbox/, 'x-content-type-options': 'nosniff' });
});
