import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { parseDockerConfig } from '../../../dist/base/settings/docker-config.js';
import { editRegistries } from '../../../dist/base/settings/edit-registries.js';
import { loadSettings } from '../../../dist/base/settings/settings.js';
import { editedBytes } from '../../../dist/base/text/text-file.js';
import { parseDuration } from '../../../dist/base/settings/values.js';
import { placeIn } from '../../../dist/content/upstream/login/login-files.js';
import { attempt, file } from '../../rig/processes.js';
import { holds } from '../../rig/properties.js';
import { CLI } from '../../rig/proxy.js';

const load = (text) => loadSettings({ config: file(text, 'a.yaml') }, {});

await t.test('quoted numbers, empty keys and no-break spaces', async (t) => {
  const text =
    'drainSeconds: "5"\nlisten:\ndocker:\n  host:\n  prewarm: "no"\nregistries:\n  a.test:\n    caFile:\n    credentials:\u00a0{username: "x:\u00a0y", passwordEnv: 123}\n';
  const settings = await load(text);
  t.match(settings, { drainSeconds: 5, listen: [{ port: 3128 }], docker: { prewarm: false } });
  t.match(settings.registries.find('a.test').credentials, { username: 'x:\u00a0y', passwordEnv: '123' });
  await t.rejects(load('dataDri:\n'), /did you mean "dataDir"/);
  await t.rejects(load('access:\n  users:\n'), /access.users/, 'an empty key never opens the proxy');
  t.same((await load('access:\n  users: f\n  repositories:\n    ci:\n')).access.repositories, { ci: [] });
  t.match(await attempt([...CLI, 'docter']), { code: 2, stderr: /Did you mean doctor/ });
});

await t.test('add and remove keep comments, line ends and the encoding', async (t) => {
  const text =
    '# caf\u00e9\r\nregistries:\r\n  a.test: {} # stays\r\n  B.test: {upstream: none}\r\nlog: {level: warn}\r\n';
  const expected = text.replace('B.test: {upstream: none}', '"*.c.test": {}');
  const edit = (source) => editRegistries(source, { add: ['*.c.test', 'a.test'], remove: ['b.test'] }, []);
  for (const [mark, encoding] of [
    ['', 'utf8'],
    ['', 'latin1'],
    ['\ufeff', 'utf8'],
    ['\ufeff', 'utf16le'],
  ])
    t.equal(
      editedBytes(Buffer.from(mark + text, encoding), edit).toString(encoding),
      mark + expected,
      encoding,
    );
  for (const before of ['', '# only this\n', 'registries:\n']) {
    const edited = editRegistries(before, { add: ['a.test'] }, [5000]);
    const { registries } = await load(edited);
    t.same(
      ['a.test', 'ghcr.io', 'localhost:5000'].map((host) => registries.find(host).upstreams.length),
      [1, 1, 0],
    );
    t.ok(edited.includes(before.trim()));
  }
});

await holds(
  t,
  'a duration is the sum of its parts',
  [fc.nat(99), fc.nat(99), fc.constantFrom('', ' ')],
  (days, minutes, space) => {
    assert.equal(
      parseDuration(`${days}${space}d${space}${minutes}${space}min`),
      days * 86_400_000 + minutes * 60_000,
    );
    assert.equal(parseDuration(`${days + 1}`), undefined);
    assert.equal(parseDuration(`${days} months`), undefined);
  },
);

const anyCase = (word) => fc.mixedCase(fc.constant(word));
await holds(
  t,
  'config.json is read as Go reads it',
  [anyCase('auths'), anyCase('auth'), fc.string({ minLength: 1 }), fc.jsonValue(), fc.string()],
  (auths, auth, password, other, trailer) => {
    const entry = { [auth]: Buffer.from(`me:${password}\0`).toString('base64'), username: 7 };
    const text =
      JSON.stringify({
        psFormat: other,
        [auths]: { 'other.test': null, 'a.test': entry },
        credHelpers: null,
      }) + trailer;
    assert.deepEqual(placeIn(parseDockerConfig(text, 'it'), 'it', 'a.test').credentials, {
      username: 'me',
      password,
    });
  },
);

await t.test('a fixed word may have any letter case', async (t) => {
  const settings = await load(`
    cluster: {rollout: All}
    docker: {host: None, transfer: EXPORT}
    log: {format: JSON, level: Warn}
    upstreamProxy: NONE
    registries: {a.test: {upstream: None}, b.test: {pushTo: Upstream, local: a, credentials: None}}`);
  t.match(settings, {
    cluster: { rollout: 'all' },
    docker: { host: 'none', transfer: 'export' },
    log: { format: 'json', level: 'warn' },
  });
  t.same([settings.upstreamProxy.https, settings.registries.find('a.test').upstreams], [undefined, []]);
  t.match(settings.registries.find('b.test'), { pushTo: 'upstream', credentials: 'none' });
  t.equal(
    (await loadSettings({ config: file('') }, { AUTOREGISTRY_CLUSTER_ROLLOUT: 'OFF' })).cluster.rollout,
    'off',
  );
  await t.rejects(load('cluster: {rollout: Every}'), /expected one of "annotated"/);
});
