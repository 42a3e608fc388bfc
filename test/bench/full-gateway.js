import assert from 'node:assert/strict';
import { randomBytes, randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import pLimit from 'p-limit';
import { startNode } from '../rig/containerd.js';
import { context, startDockerd } from '../rig/dockerd.js';
import { CLUSTER, DEV, startGateway, startLaptop } from '../rig/gateway.js';
import { image } from '../rig/images.js';
import { run, sleep, waitFor } from '../rig/processes.js';
import { CLI } from '../rig/proxy.js';
import { startRegistry } from '../rig/registry.js';
import { startRegistryStandIn } from '../rig/stand-ins/registry.js';
import { ENGINES } from './edit-loop.js';
import { alternate, milliseconds, reportRatio } from './report.js';

const [NAMES, CACHED] = [300, 5000];
const UP = 'up.registry.test';
const NAME = `${DEV}/alice/app:dev`;
const AS_USERS_RUN_IT = { log: { format: 'json' } };

/** A laptop, its gateway and a node. Everything that they store comes the way that it does in use. */
async function startTeam(t, set, upstream, inRegistry) {
  const store = inRegistry ? { registry: (await startRegistry(t, { quiet: true })).url } : {};
  const settings = { ...AS_USERS_RUN_IT, store, registries: { [UP]: upstream.settings } };
  const gateway = await startGateway(t, settings, { command: CLI });
  const docker = await startDockerd(t, set);
  const laptop = await startLaptop(t, docker, { settings: AS_USERS_RUN_IT, command: CLI });
  await laptop.connect(gateway.port);
  const url = gateway.url.replace('//', `//${CLUSTER.username}:${CLUSTER.password}@`);
  const node = await startNode(t, set, { proxy: { url, caFile: gateway.caFile } });
  await docker.build('base:1', 'base');
  const top = context('');
  writeFileSync(join(top, 'Dockerfile'), 'FROM base:1\nCOPY mark program /\n');
  async function edit() {
    const mark = randomUUID();
    writeFileSync(join(top, 'mark'), mark);
    writeFileSync(join(top, 'program'), randomBytes(200e3));
    await docker('build', '-q', '-t', NAME, top);
    const time = await milliseconds(() => node.pull(NAME));
    assert.equal(await node.run(NAME), mark);
    return time;
  }
  return { gateway, docker, edit };
}

async function fill({ gateway, docker, edit }, upstream) {
  const inTurn = pLimit(8);
  const cache = async (index) => {
    const name = `cached${index % 200}:${index}`;
    await upstream.put(name, await image([100]));
    await (await gateway.operations()).pull({ image: `${UP}/${name}` });
  };
  await Promise.all(Array.from({ length: CACHED }, (_, index) => inTurn(cache, index)));
  for (let index = 1; index < NAMES; index++)
    await docker.load(`${DEV}/alice/service${index}:dev`, await image());
  const count = (result) => gateway.events({ event: 'build', result }).length;
  await waitFor('the names', () => count('received') >= NAMES - 1, 600);
  await gateway.setAccess({ buildQuota: '8MB' });
  while (count('dropped') === 0) await edit();
}

export async function fullGateway(t, set, { inRegistry }) {
  const upstream = await startRegistryStandIn(t);
  const [empty, full] = [
    await startTeam(t, set, upstream, inRegistry),
    await startTeam(t, set, upstream, inRegistry),
  ];
  await fill(full, upstream);
  await run(['sync']);
  await sleep(5000);
  const dropped = () => full.gateway.events({ event: 'build', result: 'dropped' }).length;
  const before = dropped();
  const times = await alternate(21, { full: full.edit, empty: empty.edit }, { warmUp: 3 });
  assert.ok(dropped() - before >= 21, 'each edit drops a build');
  reportRatio(
    `An edit with ${NAMES} names, a full quota and ${CACHED} cached images, ${ENGINES[set]}, store ${inRegistry ? 'in a registry' : 'on disk'}`,
    times.full,
    'at an empty gateway',
    times.empty,
    'ms',
    { atMost: 1.3 },
  );
}
