import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { parseRetryAfter } from '../../../dist/content/upstream/retry-after.js';
import { startFaults } from '../../rig/faults.js';
import { basic } from '../../rig/http.js';
import { image } from '../../rig/images.js';
import { holds } from '../../rig/properties.js';
import { startProxy } from '../../rig/proxy.js';
import { ALICE } from '../../rig/registry.js';
import { startRegistryStandIn } from '../../rig/stand-ins/registry.js';
import { answered, expectWarnings, fallback } from '../../rig/warnings.js';

const registry = await startRegistryStandIn(t);
const app = await registry.put('app:1', await image());
const limited = (status, pause) => (request, response) =>
  response
    .writeHead(status, { 'content-type': 'application/json', 'retry-after': pause })
    .end('{"errors":[{"code":"TOOMANYREQUESTS","message":"slow down"}]}');
async function startPair(t) {
  expectWarnings(t, answered(429), answered(503), fallback('offline'));
  const front = await startFaults(t, registry.url);
  return { front, proxy: await startProxy(t, { registries: { 'up.test': front.settings } }) };
}

await holds(
  t,
  'any Retry-After gives a pause of an hour at most',
  [
    fc.oneof(
      fc.string(),
      fc.bigInt().map(String),
      fc.date({ noInvalidDate: true }).map((date) => date.toUTCString()),
    ),
  ],
  (header) => {
    const pause = parseRetryAfter(header);
    assert.ok(pause >= 0 && pause <= 3_600_000);
  },
);
await holds(t, 'seconds and a date mean the same', [fc.nat(3600), fc.nat(2e9)], (seconds, now) => {
  const date = new Date((now + seconds) * 1000).toUTCString();
  assert.deepEqual(
    [parseRetryAfter(String(seconds)), parseRetryAfter(date, now * 1000)],
    [seconds * 1000, seconds * 1000],
  );
});

for (const [status, pause] of [
  [429, '60'],
  [503, new Date(Date.now() + 600_000).toUTCString()],
]) {
  await t.test(`after a ${status} with Retry-After, upstream is left alone by all clients`, async (t) => {
    const { front, proxy } = await startPair(t);
    await proxy.pull('up.test/app:1');
    front.requests.length = 0;
    front.on(/manifests/, limited(status, pause));

    t.equal((await proxy.manifest('up.test/app:2')).status, status);
    const answers = await Promise.all([3, 4, 5].map((tag) => proxy.manifest(`up.test/other:${tag}`)));
    for (const answer of answers) t.match(answer, { status, headers: { 'retry-after': /^\d\d+$/ } });
    t.equal((await proxy.pull('up.test/app:1')).digest, app.digest, 'a cached image still pulls');
    t.equal(front.requests.length, 1);
  });
}

await t.test('a short pause is waited out', async (t) => {
  const { front, proxy } = await startPair(t);
  const times = [];
  front.on(/manifests/, (request, response, pass) =>
    times.push(Date.now()) === 1 ? limited(429, '2')(request, response) : pass(),
  );
  t.equal((await proxy.manifest('up.test/app:1')).digest, app.digest);
  t.same([times.length, times[1] - times[0] > 1950], [2, true]);
});

await t.test("a pusher's login is sent at once, if it was the first to be challenged", async (t) => {
  const front = await startFaults(t, (await startRegistryStandIn(t, { auth: 'basic' })).url);
  const proxy = await startProxy(t, { registries: { 'up.test': front.settings } });
  const pusher = { 'user-agent': 'buildkit/v0.25', accept: 'application/vnd.oci.image.config.v1+json, */*' };
  const check = (headers) => proxy.blob('up.test/app', app.digest, { method: 'HEAD', headers });
  t.equal((await check(pusher)).status, 401);
  t.equal((await check({ ...pusher, authorization: basic(ALICE) })).status, 404);
  t.same(
    front.requests.map(({ headers }) => headers.authorization),
    [undefined, basic(ALICE)],
  );
});
