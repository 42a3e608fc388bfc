import { connect, createServer } from 'node:net';
import { pipeline } from 'node:stream';
import t from 'tap';
import { defaultTimeouts } from '../../../dist/base/timeouts.js';
import { startFaults } from '../../rig/faults.js';
import { basic } from '../../rig/http.js';
import { content, image, MANIFEST } from '../../rig/images.js';
import { gate, listen, sleep, waitFor } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';
import { ALICE, BOB } from '../../rig/registry.js';
import { startRegistryStandIn } from '../../rig/stand-ins/registry.js';
import { answered, expectWarnings, fallback } from '../../rig/warnings.js';

const registry = await startRegistryStandIn(t, { auth: 'bearer' });
const front = await startFaults(t, registry.url, { tls: true });
const UP = 'up.registry.test';
const proxy = await startProxy(t, { registries: { [UP]: front.settings } });
const app = await registry.put('public/app:1', await image());
await proxy.pull(`${UP}/public/app:1`);
t.afterEach(front.heal);

const OUTAGES = {
  // With no copy, it is waited for as long as the client follows our redirects.
  hangs: [() => {}, { status: 307 }, { revalidate: 200, revalidateTroubled: 200, holdBeforeRedirect: 500 }],
  'resets connections': [(request, response) => response.destroy(), { status: 502, reason: /cannot reach/ }],
  'answers 429': [
    (request, response) => response.writeHead(429).end(),
    { status: 429, reason: /429 \(rate limit\)/ },
  ],
  'answers 503': [
    (request, response) => response.writeHead(503).end('<html>'),
    { status: 502, reason: /answered 503/ },
  ],
};

for (const [outage, [fault, failure, timeouts = {}]] of Object.entries(OUTAGES)) {
  await t.test(
    `when upstream ${outage}, a cached tag is served and an uncached one fails with the cause`,
    async (t) => {
      expectWarnings(t, answered(502), answered(429));
      front.fault = fault;
      await proxy.restart();
      const { holdBeforeRedirect = defaultTimeouts.holdBeforeRedirect, ...forCopy } = timeouts;
      t.match(await proxy.withTimeouts(forCopy, () => proxy.pull(`${UP}/public/app:1`)), {
        digest: app.digest,
        source: 'offline',
      });
      t.match(await proxy.logged(fallback('offline')), {
        level: 'warn',
        msg: /serving the offline copy of up.registry.test\/public\/app:1/,
      });
      t.match(
        await proxy.withTimeouts({ holdBeforeRedirect }, () => proxy.manifest(`${UP}/public/new:1`)),
        failure,
      );
      front.heal();
      await waitFor('recovery', async () => (await proxy.manifest(`${UP}/public/app:1`)).source === 'cache');
    },
  );
}

await t.test('when the cached copy goes while upstream is slow, the pull waits for upstream', async (t) => {
  const { digest } = await registry.put('public/slow:1', await image());
  const proxy = await startProxy(t, { registries: { [UP]: front.settings } });
  await proxy.pull(`${UP}/public/slow:1`);
  const operations = await proxy.operations();
  let pruning;
  front.on(/public\/slow\/manifests/, async (request, response, pass) => {
    pruning ??= operations.prune({ all: true, dryRun: false }).then(() => sleep(2500));
    await pruning;
    pass();
  });
  t.equal(
    (await proxy.withTimeouts({ revalidate: 2000 }, () => proxy.pull(`${UP}/public/slow:1`))).digest,
    digest,
  );
});

await t.test(
  'after one slow answer nobody waits, and a late answer that the tag has moved is heeded',
  async (t) => {
    expectWarnings(t, fallback('offline'));
    const sourceWith = async (timeouts) =>
      (await proxy.withTimeouts(timeouts, () => proxy.manifest(`${UP}/public/slow:1`))).source;
    await registry.put('public/slow:1', app);
    await proxy.pull(`${UP}/public/slow:1`);
    front.fault = () => {};
    t.equal(await sourceWith({ revalidate: 100 }), 'offline');

    const [moved, late] = [await registry.put('public/slow:1', await image()), gate()];
    front.on(/^HEAD/, (request, response, pass) => late.then(() => pass()));
    t.equal(
      await sourceWith({ revalidateTroubled: 100 }),
      'offline',
      'an answer that would have been in time is not waited for',
    );
    front.on(/^HEAD/, (request, response, pass) => sleep(300).then(() => pass()));
    late.open();
    await proxy.withTimeouts({ revalidate: 100, revalidateTroubled: 100 }, () =>
      waitFor(
        'the new image',
        async () => (await proxy.manifest(`${UP}/public/slow:1`)).digest === moved.digest,
      ),
    );
  },
);

await t.test('a rate limit on the GET alone also falls back to the copy', async (t) => {
  expectWarnings(t, fallback('offline'));
  await registry.put('public/limited:1', app);
  await proxy.pull(`${UP}/public/limited:1`);
  await registry.put('public/limited:1', await image());
  front.on(/^GET/, (request, response) => response.writeHead(429).end());
  t.match(await proxy.pull(`${UP}/public/limited:1`), { digest: app.digest, source: 'offline' });
});

await t.test('a 404 is believed, also once upstream is down', async (t) => {
  expectWarnings(t, answered(502));
  const gone = await registry.put('public/gone:1', await image());
  await proxy.pull(`${UP}/public/gone:1`);
  front.on(/gone/, (request, response) => response.writeHead(404).end());
  t.equal((await proxy.manifest(`${UP}/public/gone:1`)).status, 404);
  front.fault = (request, response) => response.destroy();
  t.equal((await proxy.manifest(`${UP}/public/gone:1`)).status, 502);
  t.equal((await proxy.manifest(`${UP}/public/gone@${gone.digest}`)).status, 200);
});

await t.test("what a client's secret fetched goes to nobody without one", async (t) => {
  expectWarnings(t, answered(502), answered(401), answered(403), fallback('offline'));
  const secret = await registry.put('private/app:1', await image());
  const [alice, bob, guesser] = [ALICE, BOB, { ...ALICE, password: 'guess' }].map((login) => ({
    headers: { authorization: basic(login) },
  }));
  await proxy.pull(`${UP}/private/app:1`, alice);
  const bait = content(MANIFEST, {
    ...JSON.parse(secret.bytes),
    annotations: { names: 'the private blobs' },
  });
  front.on(/public\/bait\/manifests/, (request, response) =>
    response.writeHead(200, { 'content-type': MANIFEST }).end(bait.bytes),
  );
  t.equal((await proxy.manifest(`${UP}/public/bait:1`)).status, 200);

  async function readableBy(client) {
    const asks = ['private/app', 'public/app', 'public/bait'].flatMap((path) => [
      proxy.manifest(`${UP}/${path}@${secret.digest}`, client),
      proxy.blob(`${UP}/${path}`, secret.layers[0].digest, client),
      proxy.blob(`${UP}/${path}`, secret.layers[0].digest, { ...client, method: 'HEAD' }),
    ]);
    asks.push(
      proxy.manifest(`${UP}/private/app:1`, client),
      proxy.ask(`https://${UP}/v2/private/app/tags/list`, client),
    );
    return (await Promise.all(asks)).filter(({ status }) => status === 200).length;
  }
  front.heal();
  t.same([await readableBy({}), await readableBy(guesser)], [0, 0]);
  front.fault = (request, response) => response.destroy();
  await proxy.restart();
  t.same(
    [await readableBy({}), await readableBy(guesser), await readableBy(bob)],
    [0, 0, 0],
    'nor while upstream is down',
  );
  t.equal(
    (await proxy.pull(`${UP}/private/app:1`, alice)).source,
    'offline',
    'but the client that fetched it gets it',
  );

  front.heal();
  await waitFor('recovery', async () => (await proxy.manifest(`${UP}/private/app:1`, bob)).status === 200);
  t.notMatch(
    (await proxy.pull(`${UP}/private/app:1`, bob)).sources.join(),
    'upstream',
    'another that upstream allows is served from the cache',
  );
  front.fault = (request, response) => response.writeHead(403).end();
  await waitFor(
    'the refusal',
    async () => (await proxy.manifest(`${UP}/private/app:1`, alice)).status === 403,
  );
  front.fault = (request, response) => response.destroy();
  t.equal(await readableBy(alice), 0, 'and a refusal ends the offline right');
});

await t.test(
  'a link so poor that the handshake outlasts every short wait still gets an uncached image',
  async (t) => {
    const poorLink = createServer(async (socket) => {
      await sleep(700);
      pipeline(socket, connect(front.port, '127.0.0.1'), socket, () => {});
    });
    const upstream = `https://127.0.0.1:${await listen(t, poorLink)}`;
    const far = await startProxy(
      t,
      { registries: { [UP]: { ...front.settings, upstream } } },
      { timeouts: { revalidate: 200, silentConnection: 100, addressAttempt: 250 } },
    );
    t.match(await far.manifest(`${UP}/public/app:1`), { status: 200, digest: app.digest });
  },
);
