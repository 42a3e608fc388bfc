import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { defaultTimeouts } from '../../dist/base/timeouts.js';
import { serverAt, startNode } from '../rig/containerd.js';
import { buildRelayImage, context, startDockerd } from '../rig/dockerd.js';
import { otherHost } from '../rig/network.js';
import { run, sleep } from '../rig/processes.js';
import { startRegistry } from '../rig/registry.js';
import { copyRealFiles, startMeasured } from './fixtures.js';
import { alternate, milliseconds, pick, reportRatio } from './report.js';

export const ENGINES = { old: 'Docker 20.10', new: 'Docker 28' };

/** With `vm`, the daemon and the peer's registry have a network namespace of their own. */
async function setUp(t, set, vm) {
  const docker = await startDockerd(t, set, { netns: vm?.netns });
  const registry = await startRegistry(t, { quiet: true, netns: vm });
  const proxy = await startMeasured(t, {
    // The default image can't be pulled here.
    docker: { host: docker.host, relayImage: vm && (await buildRelayImage(docker)) },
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
  return { docker, proxy, buildBase, timed, peer: `localhost:${registry.port}`, port: registry.port };
}

export async function topLayerChanged(t, set, { inVm } = {}) {
  const vm = inVm ? await otherHost() : undefined;
  const { docker, proxy, buildBase, timed, peer, port } = await setUp(t, set, vm);
  const hosts = vm && { [peer]: serverAt(`http://${vm.address}:${port}`) };
  const [ours, pushed, imported] = [
    await startNode(t, set, { proxy }),
    await startNode(t, set, { hosts }),
    await startNode(t, set),
  ];
  const [OURS, PUSHED, IMPORTED] = ['dev.registry.test/app:dev', `${peer}/app:dev`, 'imported.test/app:dev'];
  const saveAndImport = `docker save ${IMPORTED} | ctr -a ${imported.socket} -n k8s.io images import ${set === 'new' ? '--local ' : ''}-`;
  const automatic = () => timed(ours, OURS, () => ours.pull(OURS));
  const push = () => timed(pushed, PUSHED, () => docker('push', PUSHED).then(() => pushed.pull(PUSHED)));
  const where = `${ENGINES[set]}${vm ? ' in a VM' : ''}`;
  await buildBase();
  // The first edits of a new image are measured by `neverSeen`.
  for (const edit of [push, automatic]) for (let round = 0; round < 4; round++) await edit();

  const times = await alternate(11, { automatic, push });
  reportRatio(
    `${set === 'old' ? 'A later edit' : 'An edit'}, ${where}`,
    times.automatic,
    'push, then pull',
    times.push,
    'ms',
    { atMost: vm ? 1 : 0.6 },
  );
  if (vm) {
    // As a cluster's node would, this keeps the VM awake.
    await docker('run', '-d', '--network=none', 'base:1', '/bin/busybox', 'sleep', '86400');
    const paused = (edit) => () => sleep(defaultTimeouts.relayIdle + 5000).then(edit);
    const after = await alternate(6, { automatic: paused(automatic), push: paused(push) }, { warmUp: 0 });
    reportRatio('The same after a pause', after.automatic, 'push, then pull', after.push, 'ms', {
      atMost: 1,
    });
    return reportRatio('The same', after.automatic, 'with no pause', times.automatic, 'ms', { atMost: 1.1 });
  }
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
  reportRatio('The same', saved.automatic, 'save into import', saved.save, 'ms', { atMost: 0.07 });
  reportRatio('The same, pulled 2 s after the build', later.automatic, 'the pull alone', later.pull, 'ms', {
    atMost: 1.05,
  });
}

/** What a user lives through: the waits for a new image and for its first three edits, one straight after the other. */
export async function neverSeen(t, set) {
  const { docker, proxy, buildBase, timed, peer } = await setUp(t, set);
  const node = await startNode(t, set, { proxy });
  const fresh = async (host, steps) => {
    const name = `${host}/app-${randomUUID()}:dev`;
    await buildBase();
    // The build's own writes must not be charged to whoever comes next.
    const image = await timed(
      node,
      name,
      () => steps(name),
      () => run(['sync']),
    );
    let all = image;
    for (let edit = 0; edit < 3; edit++) all += await timed(node, name, () => steps(name));
    return { image: image / 1000, all: all / 1000 };
  };
  const { automatic, push } = await alternate(
    3,
    {
      // The restart ends the warm-up, which would otherwise run in the peer's time.
      automatic: () => fresh('dev.registry.test', node.pull).finally(() => proxy.restart()),
      push: () => fresh(peer, (name) => docker('push', name).then(() => node.pull(name))),
    },
    { warmUp: 0 },
  );
  const report = (work, figure, atMost) =>
    reportRatio(work, pick(automatic, figure), 'push, then pull', pick(push, figure), 's', { atMost });
  report(`An image never seen before, ${ENGINES[set]}`, 'image', set === 'old' ? 0.5 : 0.85);
  report('The same with its first three edits', 'all', set === 'old' ? 0.6 : 1);
}
