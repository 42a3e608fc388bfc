// Registries that bend the protocol in ways which clients put up with.
import assert from 'node:assert/strict';
import { brotliCompressSync, deflateRawSync, deflateSync, gunzipSync, gzipSync } from 'node:zlib';
import fc from 'fast-check';
import t from 'tap';
import { decodeBody } from '../../../dist/content/upstream/http/content-encoding.js';
import { startFaults } from '../../rig/faults.js';
import { ask } from '../../rig/http.js';
import { freshImages } from '../../rig/images.js';
import { holds } from '../../rig/properties.js';
import { startProxy } from '../../rig/proxy.js';
import { startRegistryStandIn } from '../../rig/stand-ins/registry.js';
import { answered, expectWarnings } from '../../rig/warnings.js';
import { refuses, says } from './scripted.js';

const UP = 'up.registry.test';
const registry = await startRegistryStandIn(t);
const front = await startFaults(t, registry.url, { tls: true });
const fresh = freshImages(registry, UP);
const start = (t) => startProxy(t, { registries: { [UP]: front.settings } });
t.afterEach(front.heal);

const ENCODINGS = [
  ['gzip', gzipSync],
  ['X-Gzip', gzipSync],
  ['deflate', deflateSync],
  ['deflate', deflateRawSync],
  ['br', brotliCompressSync],
  ['gzip, br', (bytes) => brotliCompressSync(gzipSync(bytes))],
  ['identity', (bytes) => bytes],
];

const encoding =
  (name, encode) =>
  async ({ url, headers }, response) => {
    const answer = await ask(registry.url + url, { headers: { accept: headers.accept ?? '*/*' } });
    const body = encode(answer.body);
    response.writeHead(answer.status, {
      ...answer.headers,
      'content-encoding': name,
      'content-length': body.length,
    });
    response.end(body);
  };

await t.test('a Content-Encoding that nobody asked for is undone', async (t) => {
  const proxy = await start(t);
  for (const [name, encode] of ENCODINGS) {
    const made = await fresh();
    front.on(/manifests/, encoding(name, encode));
    const head = await proxy.manifest(made.name, {
      method: 'HEAD',
      headers: { 'user-agent': 'containerd/2.1.0' },
    });
    t.equal(Number(head.headers['content-length']), made.bytes.length, name);
    t.same((await proxy.pull(made.name)).body, made.bytes);
  }

  expectWarnings(t, answered(403));
  const error = gzipSync('{"errors":[{"code":"DENIED","message":"not on Fridays"}]}');
  front.fault = says(403, 'application/json', error, { 'content-encoding': 'gzip' });
  t.match(await proxy.manifest(`${UP}/app:refused`), { status: 403, reason: /not on Fridays/ });
});

await t.test("a blob's encoding is left to the client", async (t) => {
  const [proxy, { layers }] = [await start(t), await fresh()];
  front.on(/blobs/, encoding('gzip', gzipSync));
  const { headers, body } = await proxy.blob(`${UP}/app`, layers[0].digest);
  t.same([headers['content-encoding'], gunzipSync(body)], ['gzip', layers[0].bytes]);
});

await holds(
  t,
  'a body is decoded to what was encoded, unless that is over the limit',
  [
    fc.uint8Array({ maxLength: 300, size: 'max' }),
    fc.constantFrom(...ENCODINGS.slice(0, -2)),
    fc.integer({ min: 1, max: 400 }),
  ],
  (bytes, [name, encode], limit) => {
    const [plain, headers] = [Buffer.from(bytes), { 'content-encoding': name }];
    assert.deepEqual(decodeBody(encode(plain), headers, limit), plain.length > limit ? undefined : plain);
    assert.ok((decodeBody(plain, headers, limit)?.length ?? 0) <= limit);
  },
);

/** A registry with a token service that takes only its `valid` token, and refuses any other with no challenge. */
function withTokens(status) {
  const service = { valid: 'first' };
  const challenge = { 'www-authenticate': `Bearer realm="${front.url}/token"` };
  front.fault = (request, response, pass) => {
    const { url, headers } = request;
    if (url.startsWith('/token')) {
      const token = gzipSync(JSON.stringify({ token: service.valid, expires_in: 3600 }));
      return says(200, 'application/json', token, { 'content-encoding': 'gzip' })(request, response);
    }
    if (!headers.authorization) return refuses(401, 'log in', challenge)(request, response);
    const isTaken = headers.authorization === `Bearer ${service.valid}` && !url.includes('/closed/');
    return isTaken ? pass() : refuses(status, 'no')(request, response);
  };
  return service;
}

for (const status of [400, 403]) {
  await t.test(
    `a token that gets a ${status} is replaced, and a real ${status} costs no second token`,
    async (t) => {
      // A client that is forbidden with no login is asked for one.
      const refusal = status === 403 ? 401 : status;
      expectWarnings(t, answered(refusal));
      const [proxy, service] = [await start(t), withTokens(status)];
      await proxy.pull((await fresh()).name);
      service.valid = 'second';
      const made = await fresh();
      t.equal((await proxy.pull(made.name)).digest, made.digest);

      service.valid = 'third';
      front.requests.length = 0;
      for (const method of ['HEAD', 'GET', 'GET'])
        t.equal((await proxy.manifest(`${UP}/closed:1`, { method })).status, refusal);
      t.equal(front.count(/token/), 1);
    },
  );
}
