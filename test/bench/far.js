import { startNode } from '../rig/containerd.js';
import { startFarRegistry } from '../rig/far-registry.js';
import { run, sleep } from '../rig/processes.js';
import { startMeasured } from './fixtures.js';
import { alternate, milliseconds, pick, reportRatio } from './report.js';

/** 80 ms there and back, at 400 Mbit/s. */
export const FAR = { delay: 40, bytesPerSecond: 50e6 };
/** 25 MB, shaped like an application on a base image. */
export const LAYERS = [3.4e6, 7e6, 2e3, 1.2e6, 400, 5e6, 60e3, 0.8e6, 4e6, 9e3, 3e6, 0.53e6];

async function timePull(far, name, ...pullers) {
  await run(['sync']);
  far.idle();
  await sleep(100);
  return milliseconds(() => Promise.all(pullers.map((node) => node.pull(name))));
}

export async function farRegistry(t) {
  const far = await startFarRegistry(t, FAR);
  const proxy = await startMeasured(t, { registries: { [far.host]: { caFile: far.caFile } } });
  const three = (options) => Promise.all([1, 2, 3].map(() => startNode(t, 'new', options)));
  const nodes = { ours: await three({ proxy }), direct: await three({ env: { SSL_CERT_FILE: far.caFile } }) };

  const pull = (name, ...pullers) => timePull(far, name, ...pullers);
  async function round([one, two, third], isOurs) {
    const name = await far.publish(LAYERS);
    const [first, second] = [await pull(name, one), await pull(name, two)];
    const together = await pull(await far.publish(LAYERS), one, two, third);
    if (isOurs) await proxy.restart();
    return { first, second, together, afterStart: await pull(await far.publish(LAYERS), one) };
  }
  const { ours, direct } = await alternate(7, {
    ours: () => round(nodes.ours, true),
    direct: () => round(nodes.direct),
  });
  const rows = [
    ['A first pull from a far registry', 'first', 0.7],
    ["The same, as the proxy's first work after its start", 'afterStart', 1],
    ["A second node's pull of that image", 'second', 0.3],
    ['A first pull by three nodes at once', 'together', 0.7],
  ];
  for (const [work, figure, atMost] of rows)
    reportRatio(work, pick(ours, figure), 'no proxy', pick(direct, figure), 'ms', { atMost });
}

export async function plainFarRegistry(t) {
  const far = await startFarRegistry(t, FAR, { plain: true });
  const proxy = await startMeasured(t, { registries: { [far.host]: { caFile: far.caFile } } });
  const firstPullBy = (node) => async () => timePull(far, await far.publish(LAYERS), node);
  const { ours, direct } = await alternate(11, {
    ours: firstPullBy(await startNode(t, 'new', { proxy })),
    direct: firstPullBy(await startNode(t, 'new', { env: { SSL_CERT_FILE: far.caFile } })),
  });
  reportRatio('A first pull from one with no token service or CDN', ours, 'no proxy', direct, 'ms', {
    atMost: 1,
  });
}
