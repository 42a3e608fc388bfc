import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { startNode } from '../rig/containerd.js';
import { context, startDockerd } from '../rig/dockerd.js';
import { run, sleep, waitFor } from '../rig/processes.js';
import { startRegistry } from '../rig/registry.js';
import { copyRealFiles, startMeasured } from './fixtures.js';
import { alternate, milliseconds, reportRatio } from './report.js';

export const ENGINES = { old: 'Docker 20.10', new: 'Docker 28' };

async function setUp(t, set) {
  const docker = await startDockerd(t, set);
  const registry = await startRegistry(t, { quiet: true });
  const proxy = await startMeasured(t, {
    docker: { host: docker.host },
    registries: { 'dev.registry.test': { upstream: 'none' } },
  });
  const path = context('base', { steps: 'COPY files /files' });
  copyRealFiles(join(path, 'files'), 270e6);
  const buildBase = async () => {
    writeFileSync(join(path, 'files/version'), randomUUID());
    await docker('build', '-q', '-t', 'base:1', path);
  };
  // The top layer is built on the finished base, so that each round doesn't send 270 MB of context.
  const top = context('');
  writeFileSync(join(top, 'Dockerfile'), 'FROM base:1\nCOPY mark /mark\n');
  const edit = async (name) => {
    const mark = randomUUID();
    writeFileSync(join(top, 'mark'), mark);
    await docker('build', '-q', '-t', name, top);
    return mark;
  };
  /** Times from the end of a build until the node has the image, then checks that it runs that build. */
  const timed = async (node, name, steps, before) => {
    const mark = await edit(name);
    await before?.();
    const time = await milliseconds(steps);
    assert.equal(await node.run(name), mark);
    return time;
  };
  return { docker, proxy, buildBase, timed, peer: `localhost:${registry.port}` };
}

export async function topLayerChanged(t, set) {
  const { docker, proxy, buildBase, timed, peer } = await setUp(t, set);
  const [ours, pushed, imported] = [
    await startNode(t, set, { proxy }),
    await startNode(t, set),
    await startNode(t, set),
  ];
  const [OURS, PUSHED, IMPORTED] = ['dev.registry.test/app:dev', `${peer}/app:dev`, 'imported.test/app:dev'];
  const saveAndImport = `docker save ${IMPORTED} | ctr -a ${imported.socket} -n k8s.io images import ${set === 'new' ? '--local ' : ''}-`;
  const automatic = () => timed(ours, OURS, () => ours.pull(OURS));
  await buildBase();
  await automatic();
  await waitFor('the warm-up', () => proxy.events('delivery').some(({ method }) => method === 'push'), 180);

  const times = await alternate(11, {
    automatic,
    push: () => timed(pushed, PUSHED, () => docker('push', PUSHED).then(() => pushed.pull(PUSHED))),
  });
  const later = await alternate(7, {
    automatic: () =>
      timed(
        ours,
        OURS,
        () => ours.pull(OURS),
        () => sleep(2000),
      ),
    pull: () =>
      timed(
        pushed,
        PUSHED,
        () => pushed.pull(PUSHED),
        () => Promise.all([docker('push', PUSHED), sleep(2000)]),
      ),
  });
  const saved = await alternate(3, {
    automatic,
    save: () => timed(imported, IMPORTED, () => run(['sh', '-c', saveAndImport], docker.cliOptions())),
  });
  reportRatio(`Top layer changed, ${ENGINES[set]}`, times.automatic, 'push, then pull', times.push, 'ms', {
    atMost: 1,
  });
  reportRatio('The same', saved.automatic, 'save into import', saved.save, 'ms', { atMost: 0.07 });
  reportRatio('The same, pulled 2 s after the build', later.automatic, 'the pull alone', later.pull, 'ms', {
    atMost: 1.05,
  });
}

export async function neverSeen(t, set) {
  const { docker, proxy, buildBase, timed, peer } = await setUp(t, set);
  const node = await startNode(t, set, { proxy });
  const fresh = async (host, steps) => {
    const name = `${host}/app-${randomUUID()}:dev`;
    await buildBase();
    // The build's own writes must not be charged to whoever comes next.
    return (
      (await timed(
        node,
        name,
        () => steps(name),
        () => run(['sync']),
      )) / 1000
    );
  };
  const times = await alternate(
    3,
    {
      // The restart ends the warm-up, which would otherwise run in the peer's time.
      automatic: () => fresh('dev.registry.test', node.pull).finally(() => proxy.restart()),
      push: () => fresh(peer, (name) => docker('push', name).then(() => node.pull(name))),
    },
    { warmUp: 0 },
  );
  reportRatio(
    `An image never seen before, ${ENGINES[set]}`,
    times.automatic,
    'push, then pull',
    times.push,
    's',
    { atMost: set === 'old' ? 0.5 : 1 },
  );
}
