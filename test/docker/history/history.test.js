import { randomBytes } from 'node:crypto';
import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import t from 'tap';
import { digestOf } from '../../../dist/base/oci/digest.js';
import { BuildHistory } from '../../../dist/content/store/history/build-history.js';
import { compareWith } from '../../../dist/docker/history/changes.js';
import { commitInStatement } from '../../../dist/docker/history/commit.js';
import { image } from '../../rig/images.js';
import { waitFor } from '../../rig/processes.js';
import { holds } from '../../rig/properties.js';
import { startProxy } from '../../rig/proxy.js';
import { startDaemonStandIn } from '../../rig/stand-ins/daemon.js';
import { startRegistryStandIn } from '../../rig/stand-ins/registry.js';
import { expectWarnings } from '../../rig/warnings.js';

const [MB, UP] = [1e6, 'up.registry.test'];
const registry = await startRegistryStandIn(t);

async function start(t, settings, options) {
  const docker = await startDaemonStandIn(t, { urls: { [UP]: registry.url } });
  const registries = { 'docker.io': { upstream: 'none' }, [UP]: registry.settings };
  const proxy = await startProxy(
    t,
    { registries, docker: { host: docker.host, prewarm: false }, ...settings },
    options,
  );
  await proxy.logged('daemon-found');
  const history = async (name) => (await proxy.operations()).history(name);
  return { docker, proxy, history };
}

await t.test('undo goes to the build that the tag had before, and errors change nothing', async (t) => {
  const { docker, proxy, history } = await start(t);
  const [a, b] = [await docker.build('app:dev', 'A'), await docker.build('app:dev', 'B')];
  t.match(await proxy.cli('undo', 'app:dev'), {
    code: 0,
    stdout: `app:dev is build 1 (${a.slice(7, 19)}), in place of build 2`,
  });
  t.match((await proxy.logged('undo')).msg, /to reverse that: autoregistry undo app:dev --to 2$/);
  await docker.build('app:dev', 'C');
  t.match(await proxy.cliJson('undo', 'app:dev'), { from: 3, to: 1 }, 'not to the build that was undone');
  await docker('rmi', b);
  await docker.build('app:dev', 'D');
  const gone = await docker.build('app:dev', 'E');
  const last = await docker.build('app:dev', 'F');
  await docker('rmi', gone);
  await docker.build('first:dev', 'first');
  await registry.put('db:1', await image());
  await docker('pull', `${UP}/db:1`);

  const before = await history('app:dev');
  const refusals = [
    [['app:dev'], 1, /build 5 of app:dev is gone .* run: autoregistry undo app:dev --to 4$/m],
    [['app:dev', '--to', '2'], 1, /build 2 of app:dev is gone .* --to 1$/m],
    [['app:dev', '--to', '9'], 1, /has no build 9; see: autoregistry history app:dev/],
    [['first:dev'], 1, /is at build 1, and none before that is known/],
    [['ap:dev'], 1, /no build of ap:dev is known/],
    [[`${UP}/db:1`], 1, /no build of .*db:1 is known/],
    [['app:dev', '--to', '-1'], 2, /--to takes a build's number/],
    [['app:dev', '--to', '1', '--wait', '--timeout', 'soon'], 2, /--timeout takes/],
    [[`app@${a}`], 2, /a digest never moves/],
  ];
  for (const [words, code, stderr] of refusals)
    t.match(await proxy.cli('undo', ...words), { code, stderr }, words.join(' '));
  t.same([await docker.id('app:dev'), await history('app:dev')], [last, before]);
  t.match((await proxy.cli('history', 'app:dev')).stdout.split('\n'), [
    /^BUILD +AGE +ID +CHANGED +COMMIT +OUTCOME +KEPT$/,
    /^6 +\d+ min +\w{12} .* never deployed +current$/,
    /^5 .* gone$/,
    /^4 .* in the daemon$/,
  ]);
  t.match((await proxy.cli('history')).stdout, /^IMAGE +BUILD .*\nfirst:dev +1 .*\napp:dev +6 /);
});

await t.test('builds with the same time all count', async (t) => {
  const { docker, history } = await start(t);
  const ids = [];
  for (const mark of 'ABC') ids.push(await docker.build(`${mark.toLowerCase()}:1`, mark));
  await Promise.all(ids.map((id) => docker('tag', id, 'app:dev')));
  t.same(
    (await history('app:dev')).map(({ id }) => id),
    ids.reverse(),
  );
});

await t.test('it lasts, and catches up on what happened while no proxy ran', async (t) => {
  expectWarnings(t, 'daemon-down');
  const { docker, proxy, history } = await start(t);
  const ids = [await docker.build('app:dev', 'A')];
  await proxy.pull('app:dev');
  await proxy.stop();
  for (const mark of ['B', 'C']) ids.push(await docker.build('app:dev', mark));
  t.match(await proxy.cliJson('undo', 'app:dev'), { to: 2, id: ids[1] }, 'undo needs no proxy');
  await proxy.start();
  const numbered = async () =>
    (await history('app:dev')).map(({ number, id, current }) => [number, id, current]);
  const expected = (current) => ids.map((id, index) => [index + 1, id, index + 1 === current]).reverse();
  t.same(await numbered(), expected(2));

  // The daemon forgets its events when it stops.
  await proxy.stop();
  ids.push(await docker.build('app:dev', 'D'));
  await docker.stop();
  await proxy.start();
  t.match(await history('app:dev'), [{ kept: 'unknown' }, { kept: 'unknown' }, { kept: 'store' }]);
  t.match(await proxy.cli('undo', 'app:dev'), { code: 1, stderr: /undo needs the Docker daemon/ });
  await docker.start();
  t.same(await numbered(), expected(4));

  await proxy.stop();
  writeFileSync(join(proxy.dataDir, 'history.json'), '{"tags":');
  await proxy.start();
  await proxy.logged('daemon-found');
  t.match(
    await history(),
    [{ number: 1, id: ids[3] }],
    'a lost history begins with the tags that were pulled',
  );
});

await t.test("the store keeps a tag's last five builds before any cached image", async (t) => {
  const { docker, proxy, history } = await start(
    t,
    { store: { maxSize: '8MB' } },
    { timeouts: { pullUnderWay: 0 } },
  );
  const layers = [];
  for (let count = 0; count < 7; count++) {
    await docker.build('app:dev', 'mark', { files: { bulk: randomBytes(MB) } });
    layers.push((await proxy.pull('app:dev')).json.layers[1].digest);
  }
  await history('app:dev');
  const stored = () =>
    layers.flatMap((digest, index) => (existsSync(proxy.blobPath(digest)) ? index + 1 : [])).join();
  t.match(
    (await proxy.cli('status')).stdout,
    /^Store +7\.\d MB of 8.0 MB: 1.0 MB of current builds, 6.0 MB of earlier ones, \d+ kB/m,
  );
  t.match((await proxy.cli('images')).stdout, /\n\nIn all, 7\.\d MB of 8.0 MB/);
  await proxy.cli('prune');
  t.equal(stored(), '3,4,5,6,7', 'prune spares them');

  await proxy.restart();
  for (const name of ['a:1', 'b:1', 'c:1', 'd:1']) {
    await registry.put(name, await image([2 * MB]));
    await proxy.pull(`${UP}/${name}`);
  }
  await waitFor('eviction', () => proxy.storedBytes() <= 8 * MB);
  t.equal(stored(), '3,4,5,6,7');
  await proxy.configure({ store: { maxSize: '3MB' } });
  await waitFor('eviction', () => proxy.storedBytes() <= 3 * MB);
  t.equal(stored(), '6,7', 'but within its size');
  await proxy.cli('rm', 'app:dev');
  t.equal(stored(), '', 'rm takes them with their tag');
});

function historyOf(...moves) {
  const history = new BuildHistory({ save() {} });
  for (const [name, content, origin = 'built'] of moves) {
    const id = digestOf(content);
    history.moved(name, { id, content, origin, delivered: [id], time: 0, layers: [], steps: [] });
  }
  return history;
}

await t.test('a build is replaced once every tag that had it is two builds further', async (t) => {
  const of = (name, contents) => [...contents].map((content) => [name, content]);
  const replaced = (history) =>
    [...'ABCDE'].filter((content) => history.replaced.has(digestOf(content))).join('');
  t.equal(replaced(historyOf(...of('app', 'ABCD'))), 'AB');
  t.equal(replaced(historyOf(...of('app', 'ABCDA'))), 'BC');
  t.equal(replaced(historyOf(...of('app', 'ABCD'), ...of('good', 'AE'))), 'B');
  t.equal(replaced(historyOf(['app', 'A', 'pulled'], ...of('app', 'BCD'))), 'B');
  const undone = historyOf(...of('app', 'ABCD'));
  undone.returned('app', 1, digestOf('A'));
  t.equal(replaced(undone), 'B');
});

await t.test('tags that are used once push out no tag that has a way back', async (t) => {
  const history = historyOf(
    ['app', 'A'],
    ['app', 'B'],
    ...Array.from({ length: 500 }, (_, n) => [`tilt-${n}`, 'C']),
  );
  t.same([history.names.length, history.of('app').length], [200, 2]);
});

await t.test('what changed is measured where steps and layers do not pair up', async (t) => {
  const steps = (...sizes) => sizes.map((Size, index) => ({ Size, Created: 0, CreatedBy: `step ${index}` }));
  const first = compareWith(undefined, ['base', 'empty', 'app'], steps(100, 0, 7, 0));
  t.equal(first.changed, 107);
  t.equal(compareWith(first, ['base', 'empty', 'new'], steps(100, 0, 9, 0)).changed, 9);
  t.equal(compareWith(first, ['base', 'empty', 'app'], steps(100, 0, 7, 0)).changed, 0);
  t.equal(compareWith(first, ['other', 'empty', 'app'], steps(100, 0, 7, 0)).changed, 107);
});

const statements = [
  (revision) => ({ metadata: { 'https://mobyproject.org/buildkit@v1#metadata': { vcs: { revision } } } }),
  (revision) => ({ runDetails: { metadata: { buildkit_metadata: { vcs: { revision } } } } }),
  (sha1) => ({ invocation: { configSource: { digest: { sha1 } } } }),
  (sha1) => ({ buildDefinition: { externalParameters: { configSource: { digest: { sha1 } } } } }),
];
await holds(
  t,
  'a provenance statement gives its commit, or nothing',
  [
    fc.constantFrom(...statements, (value) => value),
    fc.oneof(fc.stringMatching(/^[0-9a-f]{40}$/), fc.jsonValue()),
  ],
  (predicateOf, value) => {
    const commit = commitInStatement(Buffer.from(JSON.stringify({ predicate: predicateOf(value) })));
    const isGiven = statements.includes(predicateOf) && typeof value === 'string';
    return commit === ((isGiven && value.trim().slice(0, 80)) || undefined);
  },
);
