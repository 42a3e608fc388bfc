import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { join } from 'node:path';
import { context, startDockerd } from '../rig/dockerd.js';
import { image } from '../rig/images.js';
import { urlOf } from '../rig/proxy.js';
import { startRegistry } from '../rig/registry.js';
import { download, peakMegabytes, startBlobServer, startMeasured, through, writeNoise } from './fixtures.js';
import { reportValue } from './report.js';

async function fetchChecked(proxy, url) {
  const hash = createHash('sha256');
  for await (const chunk of (await proxy.open(url)).response) hash.update(chunk);
  assert.equal(hash.digest('hex'), url.slice(-64));
}

export async function largeLayer(t) {
  const docker = await startDockerd(t, 'new');
  const path = context('large', { steps: 'COPY noise /noise' });
  writeNoise(join(path, 'noise'), 2e9);
  await docker('build', '-q', '-t', 'dev.registry.test/large:1', path);
  for (const transfer of ['push', 'export']) {
    const proxy = await startMeasured(t, {
      docker: { host: docker.host, transfer },
      registries: { 'dev.registry.test': { upstream: 'none' } },
    });
    let answer = await proxy.manifest('dev.registry.test/large:1');
    while (answer.status === 307)
      answer = await proxy.ask(`https://dev.registry.test${answer.headers.location}`);
    const { json } = answer.json.manifests
      ? await proxy.manifest(`dev.registry.test/large@${answer.json.manifests[0].digest}`)
      : answer;
    await fetchChecked(
      proxy,
      urlOf(`dev.registry.test/large@${json.layers.find(({ size }) => size > 2e9).digest}`, 'blobs'),
    );
    reportValue(`Peak memory, a 2 GB layer in by ${transfer} and out`, [peakMegabytes(proxy)], 'MB', {
      atMost: 200,
    });
    await proxy.stop();
  }
  const upstream = await startBlobServer(t);
  const proxy = await startMeasured(t, {
    docker: { host: docker.host },
    registries: { 'up.registry.test': upstream.settings },
  });
  await download(2e9, ...through(proxy), `https://up.registry.test${upstream.add(2e9)}`);
  reportValue('Peak memory, a 2 GB layer from upstream', [peakMegabytes(proxy)], 'MB', { atMost: 200 });
}

export async function manyClients(t) {
  const docker = await startDockerd(t, 'old');
  const registry = await startRegistry(t, { tls: true, quiet: true });
  const proxy = await startMeasured(t, {
    docker: { host: docker.host },
    registries: { 'up.registry.test': registry.settings },
  });
  for (let index = 0; index < 50; index++) await registry.put(`app${index}:1`, await image([20e6, 5e6, 1e6]));
  const pull = async (_, client) => {
    const repository = `up.registry.test/app${client % 50}`;
    const { config, layers } = (await proxy.manifest(`${repository}:1`)).json;
    await Promise.all(
      [config, ...layers].map(({ digest }) => fetchChecked(proxy, urlOf(`${repository}@${digest}`, 'blobs'))),
    );
  };
  await Promise.all(Array.from({ length: 50 }, pull));
  reportValue('Peak memory, 50 cold pulls of 26 MB at once', [peakMegabytes(proxy)], 'MB', { atMost: 350 });
  await proxy.restart();
  await Promise.all(Array.from({ length: 200 }, pull));
  reportValue('Peak memory, 200 clients on 800 connections', [peakMegabytes(proxy)], 'MB', { atMost: 350 });
}
