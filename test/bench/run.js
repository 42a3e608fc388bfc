// npm run bench [-- NAME...] prints the figures of docs/performance.md, each with our target for it.
import { prepareEngines, SETS } from '../rig/engines.js';

const obstacle = process.env.RIG_ISOLATED ? undefined : prepareEngines();
if (obstacle) {
  console.error(`The benchmarks need real engines, but ${obstacle}.`);
  process.exit(1);
}
await import('../rig/isolate.js');
const { cpus, totalmem } = await import('node:os');
const { scope } = await import('../rig/scope.js');
const { printHeader } = await import('./report.js');
const [loop, throughput, latency, memory, scale, cluster] = await Promise.all(
  ['edit-loop', 'throughput', 'latency', 'memory', 'scale', 'cluster'].map((name) => import(`./${name}.js`)),
);

const onBothSets = (name, benchmark) =>
  Object.fromEntries(SETS.map((set) => [`${name}-${set}`, (t) => benchmark(t, set)]));
const benchmarks = {
  ...onBothSets('edit', loop.topLayerChanged),
  ...onBothSets('vm', (t, set) => loop.topLayerChanged(t, set, { inVm: true })),
  cluster: cluster.onCluster,
  workloads: cluster.manyWorkloads,
  ...onBothSets('first', loop.neverSeen),
  cached: throughput.cachedBlob,
  uncached: throughput.uncachedBlob,
  manifests: throughput.manifests,
  ...onBothSets('tag', latency.unchangedTag),
  tunnels: throughput.tunnels,
  start: latency.startUp,
  waits: latency.boundedWaits,
  layer: memory.largeLayer,
  clients: memory.manyClients,
  scale: scale.storeSize,
};

const wanted = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(benchmarks);
if (!wanted.every((name) => name in benchmarks)) {
  console.error(`Choose from: ${Object.keys(benchmarks).join(' ')}`);
  process.exit(2);
}
console.log(
  `${cpus().length} cores of ${cpus()[0].model}, ${Math.round(totalmem() / 2 ** 30)} GiB, Node ${process.version}\n`,
);
printHeader();
for (const name of wanted) await scope(benchmarks[name]);
process.exit();
