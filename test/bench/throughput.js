import { image } from '../rig/images.js';
import { startSquid, startTinyproxy } from '../rig/peers.js';
import { freePort, run, sleep } from '../rig/processes.js';
import { startRegistry } from '../rig/registry.js';
import {
  download,
  requestRate,
  startBlobServer,
  startCachingNginx,
  startMeasured,
  through,
} from './fixtures.js';
import { alternate, median, pick, reportDifference, reportRatio } from './report.js';

const GB = 1e9;

async function setUpBlobs(t) {
  const upstream = await startBlobServer(t);
  const proxy = await startMeasured(t, { registries: { 'up.registry.test': upstream.settings } });
  const straight = (path, size) => download(size, '--cacert', upstream.caFile, upstream.url + path);
  const proxied = (path, size) => download(size, ...through(proxy), `https://up.registry.test${path}`);
  return { upstream, straight, proxied };
}

export async function cachedBlob(t) {
  const { upstream, straight, proxied } = await setUpBlobs(t);
  const path = upstream.add(GB);
  await proxied(path, GB);
  await run(['sync']);
  const cached = await alternate(9, { ours: () => proxied(path, GB), nginx: () => straight(path, GB) });
  reportRatio(
    'A cached 1 GB blob over TLS',
    pick(cached.ours, 'rate'),
    'nginx',
    pick(cached.nginx, 'rate'),
    'MB/s',
    { atLeast: 0.9 },
  );
}

export async function uncachedBlob(t) {
  const { upstream, straight, proxied } = await setUpBlobs(t);
  const fresh = async (get) => {
    const path = upstream.add(270e6);
    await run(['sync']);
    return get(path, 270e6);
  };
  const caching = await startCachingNginx(t, upstream.url);
  const registry = await startRegistry(t, { tls: true, quiet: true, mirrorOf: upstream.url });
  const from = (url) => (path, size) => download(size, '--cacert', upstream.caFile, url + path);
  const cold = await alternate(7, {
    ours: () => fresh(proxied),
    nginx: () => fresh(straight),
    caching: () => fresh(from(caching)),
    // It goes on to store the blob after the client has it.
    registry: () => fresh(from(registry.url)).finally(() => sleep(1500)),
  });
  const rates = (name) => pick(cold[name], 'rate');
  reportRatio(
    "A 270 MB blob's first download",
    rates('ours'),
    'nginx with proxy_cache',
    rates('caching'),
    'MB/s',
    { atLeast: 0.9 },
  );
  reportRatio('The same', rates('ours'), 'docker-registry as a cache', rates('registry'), 'MB/s', {
    atLeast: 1.5,
  });
  reportDifference(
    'Its first byte',
    pick(cold.ours, 'firstByte'),
    'straight from nginx',
    pick(cold.nginx, 'firstByte'),
    { atMost: 20 },
  );
}

export async function manifests(t) {
  const registry = await startRegistry(t, { quiet: true });
  const proxy = await startMeasured(t, { registries: { 'up.registry.test': registry.settings } });
  const { digest } = await registry.put('app:1', await image([10, 10, 10, 10, 10]));
  await proxy.pull('up.registry.test/app:1');
  const load = (url) => requestRate(`${url}/v2/app/manifests/${digest}?ns=up.registry.test`, 4);
  const rates = await alternate(5, { ours: () => load(proxy.url), registry: () => load(registry.url) });
  reportRatio(
    'Cached manifests by digest, 64 connections',
    rates.ours,
    'docker-registry',
    rates.registry,
    'a second',
    { atLeast: 3 },
  );
}

export async function tunnels(t) {
  const port = await freePort();
  const path = (await startBlobServer(t, port)).add(GB);
  await run(['sync']);
  const peers = {
    autoregistry: await startMeasured(t, { registries: {} }),
    tinyproxy: await startTinyproxy(t),
    squid: await startSquid(t),
  };
  const measures = Object.entries(peers).map(([name, { url }]) => [
    name,
    async () => (await download(GB, '-p', '-x', url, `http://127.0.0.1:${port}${path}`)).rate,
  ]);
  const { autoregistry, ...others } = await alternate(7, Object.fromEntries(measures));
  for (const [name, rates] of Object.entries(others).sort(([, a], [, b]) => median(b) - median(a))) {
    reportRatio('A tunnel, 1 GB', autoregistry, name, rates, 'MB/s', { atLeast: 1 });
  }
}
