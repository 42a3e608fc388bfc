import { buffer } from 'node:stream/consumers';
import t from 'tap';
import { startFaults } from '../../rig/faults.js';
import { digestOf, image } from '../../rig/images.js';
import { gate, waitFor } from '../../rig/processes.js';
import { startProxy, urlOf } from '../../rig/proxy.js';
import { startRegistryStandIn } from '../../rig/stand-ins/registry.js';

const registry = await startRegistryStandIn(t);
const [slow, fast] = [await startFaults(t, registry.url), await startFaults(t, registry.url)];
const proxy = await startProxy(
  t,
  { registries: { 'slow.test': slow.settings, 'fast.test': fast.settings } },
  { timeouts: { beforeTrial: 200, worthATrial: 500, trial: 60_000 } },
);

let count = 0;
/** A layer of which `slow` sends the first bytes, and the rest only once `rest` is opened. Ranges it answers at once. */
async function stalledLayer() {
  const [layer] = (await registry.put(`app:${++count}`, await image([3e6]))).layers;
  const rest = gate();
  slow.on(/^GET .*blobs/, (request, response, pass) => {
    if (request.headers.range) return pass();
    response.writeHead(200, { 'content-length': layer.bytes.length }).write(layer.bytes.subarray(0, 100_000));
    void rest.then(() => response.end(layer.bytes.subarray(100_000)));
  });
  return { ...layer, rest, downloads: (front) => front.count(new RegExp(`^GET .*${layer.digest}`)) };
}
const rangeOf = ({ digest }, range) =>
  proxy.blob('slow.test/app', digest, { headers: { range: `bytes=${range}` } });

await t.test('a range of a blob that is not stored costs upstream only that range', async (t) => {
  const layer = await stalledLayer();
  t.same((await rangeOf(layer, '-51')).body, layer.bytes.subarray(-51));
  t.same((await rangeOf(layer, '2000000-2000009')).body, layer.bytes.subarray(2e6, 2e6 + 10));
  t.same((await rangeOf(layer, '2999000-')).body, layer.bytes.subarray(2_999_000));
  t.equal(layer.downloads(slow), 3);
});

await t.test('a range does not wait for a download that is under way', async (t) => {
  const layer = await stalledLayer();
  const { response } = await proxy.open(urlOf(`slow.test/app@${layer.digest}`, 'blobs'));
  t.same((await rangeOf(layer, '-51')).body, layer.bytes.subarray(-51));
  t.same((await rangeOf(layer, '10-19')).body, layer.bytes.subarray(10, 20));
  layer.rest.open();
  t.equal(digestOf(await buffer(response)), layer.digest);

  const before = layer.downloads(slow);
  t.same((await rangeOf(layer, '-51')).body, layer.bytes.subarray(-51));
  t.equal(layer.downloads(slow), before, 'once it is stored, upstream is not asked');
});

await t.test('a slow download gives way to a faster source, for all its clients', async (t) => {
  const layer = await stalledLayer();
  const first = proxy.blob('slow.test/app', layer.digest);
  await waitFor('the download', () => layer.downloads(slow));
  t.equal(digestOf((await proxy.blob('fast.test/app', layer.digest)).body), layer.digest);
  t.equal(digestOf((await first).body), layer.digest);
});

await t.test('a download that gets no answer holds up nobody else', async (t) => {
  const layer = await stalledLayer();
  slow.on(/^GET .*blobs/, (request, response, pass) => layer.rest.then(() => pass()));
  const first = proxy.blob('slow.test/app', layer.digest);
  await waitFor('the download', () => layer.downloads(slow));
  const { body } = await proxy.withTimeouts({ revalidate: 200 }, () =>
    proxy.blob('fast.test/app', layer.digest),
  );
  t.equal(digestOf(body), layer.digest);
  layer.rest.open();
  t.equal(digestOf((await first).body), layer.digest);
});
