import { once } from 'node:events';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { buffer } from 'node:stream/consumers';
import t from 'tap';
import { startFaults } from '../../rig/faults.js';
import { image, MANIFEST } from '../../rig/images.js';
import { freePort, gate, listen, waitFor } from '../../rig/processes.js';
import { startProxy, urlOf } from '../../rig/proxy.js';
import { startRegistryStandIn } from '../../rig/stand-ins/registry.js';
import { answered, expectWarnings } from '../../rig/warnings.js';

const registry = await startRegistryStandIn(t);
const front = await startFaults(t, registry.url, { tls: true });
const UP = 'up.registry.test';
const proxy = await startProxy(t, {
  registries: { [UP]: front.settings, 'twin.registry.test': front.settings },
});
const blobUrl = (repository, { digest }) => urlOf(`${UP}/${repository}@${digest}`, 'blobs');
const downloadsOf = ({ digest }) => front.count(new RegExp(`^GET .*/blobs/${digest}`));
t.afterEach(front.heal);

/** An image whose one layer upstream sends through `send(response, bytes, request)`. */
async function withLayerSent(repository, send) {
  const {
    layers: [layer],
  } = await registry.put(`${repository}:1`, await image([600_000]));
  front.on(new RegExp(`^GET .*/blobs/${layer.digest}`), (request, response) =>
    send(response, layer.bytes, request),
  );
  return layer;
}

await t.test(
  'twenty pulls of an unchanged tag make one manifest GET, and a moved tag shows at once',
  async (t) => {
    const first = await registry.put('app:1', await image());
    await Promise.all(Array.from({ length: 10 }, () => proxy.pull(`${UP}/app:1`)));
    for (let pull = 0; pull < 10; pull++)
      t.match(await proxy.pull(`${UP}/app:1`), {
        digest: first.digest,
        source: 'cache',
        sources: ['cache', 'cache'],
      });
    t.same([front.count(/^GET \/v2\/app\/manifests/), front.count(/^HEAD \/v2\/app\/manifests\/1/)], [1, 19]);
    const second = await registry.put('app:1', await image());
    t.match(await proxy.pull(`${UP}/app:1`), {
      digest: second.digest,
      source: 'upstream',
      sources: ['upstream', 'upstream'],
    });
  },
);

await t.test('a blob is shared across registries, but served only where upstream has it', async (t) => {
  const shared = await registry.put('shared:1', await image());
  await proxy.pull(`${UP}/shared:1`);
  t.same((await proxy.pull('twin.registry.test/shared:1')).sources, ['cache', 'cache']);
  t.equal(downloadsOf(shared.layers[0]), 1);
  t.equal((await proxy.blob(`${UP}/app`, shared.layers[0].digest)).status, 404);
  t.equal((await proxy.manifest(`${UP}/app@${shared.digest}`)).status, 404);
  for (const method of ['GET', 'HEAD'])
    t.equal(
      (await proxy.blob(`${UP}/shared`, shared.digest, { method })).status,
      404,
      'no manifest from /blobs/',
    );
});

await t.test(
  'ten clients share one download as it arrives, with ranges, and the first may leave',
  async (t) => {
    const rest = gate();
    const layer = await withLayerSent('slow', async (response, bytes) => {
      response.writeHead(200, { 'content-length': bytes.length }).write(bytes.subarray(0, 200_000));
      await rest;
      response.end(bytes.subarray(200_000));
    });
    const clients = await Promise.all(Array.from({ length: 10 }, () => proxy.open(blobUrl('slow', layer))));
    await Promise.all(clients.map(({ response }) => once(response, 'readable')));
    clients.shift().response.destroy();
    t.same(
      (await proxy.ask(blobUrl('slow', layer), { headers: { range: 'bytes=100-199' } })).body,
      layer.bytes.subarray(100, 200),
    );
    rest.open();
    for (const { response } of clients) t.ok((await buffer(response)).equals(layer.bytes));
    t.equal(downloadsOf(layer), 1);
  },
);

await t.test('a download that breaks off goes on, whether or not upstream does ranges', async (t) => {
  for (const ranges of [true, false]) {
    let cuts = 2;
    const layer = await withLayerSent('cut', (response, bytes, { headers }) => {
      const start = ranges ? Number(/\d+/.exec(headers.range ?? '0')[0]) : 0;
      response.writeHead(start ? 206 : 200, { 'content-length': bytes.length - start });
      if (cuts-- > 0)
        response.write(bytes.subarray(start, start + 150_000), () =>
          setTimeout(() => response.destroy(), 50),
        );
      else response.end(bytes.subarray(start));
    });
    t.ok((await proxy.ask(blobUrl('cut', layer))).body.equals(layer.bytes));
    t.equal(downloadsOf(layer), 3);
  }
});

await t.test('wrong bytes never complete and are never kept', async (t) => {
  expectWarnings(t, answered(502));
  const faults = [
    (response, bytes) =>
      response.writeHead(200, { 'content-length': bytes.length }).end(Buffer.alloc(bytes.length)),
    (response, bytes) => response.write(bytes.subarray(1), () => response.end()),
    (response) => response.end('<html>Please log in to the hotel Wi-Fi</html>'),
    (response) => response.end(),
  ];
  for (const fault of faults) {
    const layer = await withLayerSent('wrong', fault);
    t.not(
      await proxy.ask(blobUrl('wrong', layer)).then(
        ({ status }) => status,
        () => 'broken off',
      ),
      200,
    );
    front.heal();
    t.ok((await proxy.ask(blobUrl('wrong', layer))).body.equals(layer.bytes));
  }
  const [asked, sent] = [await registry.put('wrong:2', await image()), await image()];
  front.on(/^GET .*manifests/, (request, response) =>
    response.writeHead(200, { 'content-type': MANIFEST }).end(sent.bytes),
  );
  t.match(await proxy.manifest(`${UP}/wrong@${asked.digest}`), { status: 502, reason: /another digest/ });
  front.on(/^GET .*manifests/, (request, response) => response.end(Buffer.alloc(5_000_000)));
  t.match(await proxy.manifest(`${UP}/wrong:2`), { status: 502, reason: /over the limit/ });
  await waitFor('temporary files to go', () => proxy.temporaryFiles().length === 0);
});

await t.test('a blob with no Content-Length is cached too', async (t) => {
  const layer = await withLayerSent('chunked', (response, bytes) =>
    response.write(bytes, () => response.end()),
  );
  for (const source of ['upstream', 'cache'])
    t.match(await proxy.ask(blobUrl('chunked', layer)), { source, body: layer.bytes });
});

await t.test(
  'redirects are followed, for manifests too, and credentials stay with their origin',
  async (t) => {
    expectWarnings(t, answered(502));
    const storage = await startFaults(t, registry.url, { tls: true });
    // HEAD is refused, as it is for a CDN's URL that is signed for GET only.
    storage.on(/^HEAD/, (request, response) => response.writeHead(403).end());
    front.fault = (request, response) => {
      const location = request.url.endsWith('?hop') ? `${storage.url}${request.url}` : `${request.url}?hop`;
      response.writeHead(307, { location }).end('Redirecting');
    };
    const moved = await registry.put('moved:1', await image());
    const headers = { authorization: 'Bearer secret' };
    t.equal((await proxy.blob(`${UP}/moved`, moved.config.digest, { method: 'HEAD', headers })).status, 200);
    t.equal((await proxy.pull(`${UP}/moved:1`, { headers })).digest, moved.digest);
    t.equal(front.requests.at(-1).headers.authorization, 'Bearer secret');
    t.same(
      storage.requests.filter(({ headers }) => headers.authorization),
      [],
    );
    front.fault = (request, response) => response.writeHead(302, { location: request.url }).end();
    t.match(await proxy.manifest(`${UP}/loop:1`), { status: 502, reason: /redirects more than 10 times/ });
  },
);

await t.test('registries that do HEAD badly still work', async (t) => {
  const faults = [
    (request, response) => response.writeHead(405).end(),
    (request, response, pass) => pass((answer) => delete answer.headers['docker-content-digest']),
  ];
  for (const fault of faults) {
    front.on(/^HEAD/, fault);
    const { digest } = await registry.put('nohead:1', await image());
    t.equal((await proxy.pull(`${UP}/nohead:1`)).digest, digest);
  }
  // public.ecr.aws answers 401 to every HEAD of a blob.
  front.on(/^HEAD .*blobs/, (request, response) => response.writeHead(401).end());
  t.same((await proxy.pull('twin.registry.test/nohead:1')).sources, ['cache', 'cache']);
});

await t.test('a passing fault is retried, a bounded number of times', async (t) => {
  expectWarnings(t, answered(502));
  await registry.put('flaky:1', await image());
  const faults = [(response) => response.destroy(), (response) => response.writeHead(503).end()];
  front.fault = (request, response, pass) => (faults.length > 0 ? faults.shift()(response) : pass());
  t.equal((await proxy.manifest(`${UP}/flaky:1`)).status, 200);
  front.fault = (request, response) => response.writeHead(503).end();
  t.match(await proxy.manifest(`${UP}/flaky:2`), { status: 502, reason: /answered 503/ });
  t.equal(front.count(/flaky\/manifests\/2/), 3);
});

await t.test('a file that is deleted or damaged by hand is fetched again', async (t) => {
  const lost = await registry.put('lost:1', await image());
  await proxy.pull(`${UP}/lost:1`);
  for (const { digest } of [lost, ...lost.blobs]) rmSync(proxy.blobPath(digest));
  t.match(await proxy.pull(`${UP}/lost:1`), { source: 'upstream', sources: ['upstream', 'upstream'] });
  writeFileSync(proxy.blobPath(lost.digest), Buffer.alloc(lost.bytes.length));
  await proxy.restart();
  t.same((await proxy.manifest(`${UP}/lost@${lost.digest}`)).body, lost.bytes);
  t.same(readFileSync(proxy.blobPath(lost.digest)), lost.bytes);
});

await t.test('tag lists and referrers are relayed, and are whole or an error', async (t) => {
  expectWarnings(t, answered(502));
  await registry.put('app:2', await image());
  t.same((await proxy.ask(`https://${UP}/v2/app/tags/list`)).json.tags.sort(), ['1', '2']);
  const referrers = `https://${UP}/v2/app/referrers/${await registry.digestOf('app:2')}`;
  front.on(/referrers/, (request, response) => response.end('{"manifests":["theirs"]}'));
  t.match(await proxy.ask(referrers), { json: { manifests: ['theirs'] }, source: 'upstream' });
  front.fault = (request, response) => response.destroy();
  t.equal((await proxy.ask(`https://${UP}/v2/app/tags/list`)).status, 502);
  t.equal((await proxy.ask(referrers)).status, 502);
});

await t.test('upstream lists are tried in order, and certificates are always verified', async (t) => {
  expectWarnings(t, answered(502));
  const empty = await listen(
    t,
    createServer((request, response) => response.writeHead(404).end()),
  );
  const second = await startFaults(t, registry.url);
  const upstream = [
    `http://127.0.0.1:${await freePort()}`,
    `http://127.0.0.1:${empty}`,
    front.url,
    second.url,
  ];
  const registries = {
    'list.registry.test': { ...front.settings, upstream },
    'untrusted.registry.test': { upstream: front.url },
  };
  const other = await startProxy(t, { registries });
  t.equal((await other.pull('list.registry.test/app:1')).source, 'upstream');
  t.equal(second.requests.length, 0);
  t.equal((await other.manifest('list.registry.test/app:none')).status, 404);
  t.match(await other.manifest('untrusted.registry.test/app:1'), {
    status: 502,
    reason: /certificate.*set caFile/,
  });
});
