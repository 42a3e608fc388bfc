// `npm run bench -- --against REF`: the working tree and another commit do the same work in turn.
import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { startNode } from '../rig/containerd.js';
import { context, startDockerd } from '../rig/dockerd.js';
import { startFarRegistry } from '../rig/far-registry.js';
import { image } from '../rig/images.js';
import { folder, freePort, run } from '../rig/processes.js';
import { CLI } from '../rig/proxy.js';
import { startRegistry } from '../rig/registry.js';
import { scope } from '../rig/scope.js';
import { FAR, LAYERS } from './far.js';
import { download, requestRate, startBlobServer, startMeasured, through } from './fixtures.js';
import { timeToAnswer } from './latency.js';
import { alternate, milliseconds, reportPairs } from './report.js';

const UP = 'up.registry.test';
const NAME = 'dev.registry.test/app:dev';
/** One process may be faster than the next by luck, so each row starts its proxies this many times. */
const STARTS = 4;

/**
 * Each row sets up what both sides share. It gives a function that starts one side, which in turn gives the function
 * that measures one round in milliseconds. `rounds` are taken for each start.
 */
const blobRow = (rounds, round) => ({
  rounds,
  async setUp(t) {
    const upstream = await startBlobServer(t);
    return async (t, cli) =>
      round(upstream, await startMeasured(t, { registries: { [UP]: upstream.settings } }, cli));
  },
});
const downloadTime = async (size, ...args) => size / (await download(size, ...args)).rate / 1000;

const daemonRow = (rounds, round) => ({
  rounds,
  async setUp(t) {
    const docker = await startDockerd(t, 'old');
    return async (t, cli) => {
      const proxy = await startMeasured(
        t,
        { docker: { host: docker.host }, registries: { 'dev.registry.test': { upstream: 'none' } } },
        cli,
      );
      // Each side has a repository of its own, so that neither delivers the other's builds ahead.
      return round(t, docker, proxy, NAME.replace('app', randomUUID()));
    };
  },
});

export const ROWS = {
  uncached: {
    work: "A 50 MB blob's first download",
    ...blobRow(10, (upstream, proxy) => async () => {
      const path = upstream.add(50e6);
      await run(['sync']);
      return downloadTime(50e6, ...through(proxy), `https://${UP}${path}`);
    }),
  },
  crowd: {
    work: '40 first downloads of 1 MB at once',
    ...blobRow(10, (upstream, proxy) => async () => {
      const urls = Array.from({ length: 40 }, () => ['-o', '/dev/null', `https://${UP}${upstream.add(1e6)}`]);
      await run(['sync']);
      return milliseconds(() =>
        run([
          'curl',
          '-sSf',
          '--noproxy',
          '',
          '-Z',
          '--parallel-immediate',
          ...through(proxy),
          ...urls.flat(),
        ]),
      );
    }),
  },
  cached: {
    work: 'A cached 200 MB blob',
    ...blobRow(12, (upstream, proxy) => {
      const path = upstream.add(200e6);
      return () => run(['sync']).then(() => downloadTime(200e6, ...through(proxy), `https://${UP}${path}`));
    }),
  },
  tunnels: {
    work: 'A tunnel, 200 MB',
    rounds: 12,
    async setUp(t) {
      const port = await freePort();
      const url = `http://127.0.0.1:${port}${(await startBlobServer(t, port)).add(200e6)}`;
      return async (t, cli) => {
        const proxy = await startMeasured(t, { registries: {} }, cli);
        return () => downloadTime(200e6, '-p', '-x', proxy.url, url);
      };
    },
  },
  manifests: {
    work: '1,000 cached manifests, on 64 connections',
    rounds: 6,
    async setUp(t) {
      const registry = await startRegistry(t, { quiet: true });
      const { digest } = await registry.put('app:1', await image([10, 10, 10, 10, 10]));
      return async (t, cli) => {
        const proxy = await startMeasured(t, { registries: { [UP]: registry.settings } }, cli);
        await proxy.pull(`${UP}/app:1`);
        return async () => 1e6 / (await requestRate(`${proxy.url}/v2/app/manifests/${digest}?ns=${UP}`, 1));
      };
    },
  },
  start: {
    work: 'From the start to the first answer',
    rounds: 8,
    async setUp(t) {
      const [{ host }, certsDir] = [await startDockerd(t, 'old'), folder()];
      return (_, cli) => () =>
        timeToAnswer(['--certs-dir', certsDir], '/healthz', { DOCKER_HOST: host }, cli);
    },
  },
  tag: {
    work: '20 checks of an unchanged local tag',
    ...daemonRow(15, async (_, docker, proxy, name) => {
      await docker.build(name, 'unchanged');
      return () =>
        milliseconds(async () => {
          for (let check = 0; check < 20; check++) assert.equal((await proxy.manifest(name)).source, 'local');
        });
    }),
  },
  edit: {
    work: 'An edit, from the build to the node',
    ...daemonRow(12, async (t, docker, proxy, name) => {
      const [node, path] = [await startNode(t, 'old', { proxy }), context('')];
      return async () => {
        writeFileSync(join(path, 'mark'), randomUUID());
        await docker('build', '-q', '-t', name, path);
        return milliseconds(() => node.pull(name));
      };
    }),
  },
  far: {
    work: 'A first pull from a far registry',
    rounds: 2,
    async setUp(t) {
      const far = await startFarRegistry(t, FAR);
      return async (t, cli) => {
        const proxy = await startMeasured(t, { registries: { [far.host]: { caFile: far.caFile } } }, cli);
        const node = await startNode(t, 'new', { proxy });
        return async () => {
          const name = await far.publish(LAYERS);
          far.idle();
          await run(['sync']);
          return milliseconds(() => node.pull(name));
        };
      };
    },
  },
};

export async function compareWith(ref, checkout, names) {
  const clis = { ours: CLI, theirs: [process.execPath, join(checkout, 'dist/cli.js')] };
  console.log(`| Work | The working tree | ${ref} | Speed | |\n|---|---|---|---|---|`);
  for (const { work, rounds, setUp } of names.map((name) => ROWS[name])) {
    await scope(async (t) => {
      const startSide = await setUp(t);
      const times = { ours: [], theirs: [] };
      for (let start = 0; start < STARTS; start++) {
        await scope(async (t) => {
          const sides = {};
          for (const side of start % 2 ? ['ours', 'theirs'] : ['theirs', 'ours'])
            sides[side] = await startSide(t, clis[side]);
          for (const [side, taken] of Object.entries(await alternate(rounds, sides)))
            times[side].push(...taken);
        });
      }
      reportPairs(work, times.ours, times.theirs);
    });
  }
}
