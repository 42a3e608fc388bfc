import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import {
  exampleOf,
  matchesAny,
  ownerIn,
  parseBuildPattern,
  patternsOf,
} from '../../../dist/base/settings/build-patterns.js';
import { overlapIn } from '../../../dist/base/settings/pattern-overlap.js';
import { loadSettings } from '../../../dist/base/settings/settings.js';
import { file } from '../../rig/processes.js';
import { holds } from '../../rig/properties.js';

const patterns = (...texts) => texts.map(parseBuildPattern);

await t.test('who owns a name', async (t) => {
  const all = patterns('GHCR.io:443/acme/*:dev-{user}', 'dev.corp.example/{user}/**', 'app:{user}');
  const owners = {
    'ghcr.io/acme/api:dev-alice': 'alice',
    'ghcr.io/acme/api:dev-alice-2': 'alice-2',
    'ghcr.io/acme/a/b:dev-alice': undefined,
    'ghcr.io/acme/api:latest': undefined,
    'ghcrxio/acme/api:dev-alice': undefined,
    'dev.corp.example/bob/a/b:1': 'bob',
    'dev.corp.example/bob:1': undefined,
    'docker.io/library/app:Carol': 'Carol',
  };
  for (const [name, owner] of Object.entries(owners)) t.equal(ownerIn(all, name), owner, name);
  t.equal(overlapIn(all), undefined);
  t.same(
    patternsOf(all, 'alice').map((pattern) => exampleOf(pattern)),
    ['ghcr.io/acme/api:dev-alice', 'dev.corp.example/alice/api:dev', 'app:alice'],
  );
  t.same(
    ['Carol', '*', 'a/b', 'a@b.c'].map((user) => patternsOf(all, user).length),
    [2, 0, 0, 0],
  );
});

await t.test('settings that could give a name to two users are refused, with the line', async (t) => {
  const load = (builds, more = 'users: users') =>
    loadSettings({ config: file(`access:\n  ${more}\n  builds: ${JSON.stringify(builds)}\n`) }, {});
  const overlapping = [
    ['a.test/{user}-*'],
    ['a.test/app:*{user}'],
    ['a.test/**/{user}/**'],
    ['a.test/{user}/**', 'a.test/**:dev-{user}'],
    ['a.test/*:dev-{user}', 'a.test/*:dev-x-{user}'],
    ['a.test/{user}/*', 'a.test/team/{user}'],
  ];
  for (const builds of overlapping)
    await t.rejects(load(builds), /:3: access.builds: .* to two users/, builds.join());
  await t.rejects(load(['a.test/**']), /to every user/);
  for (const pattern of ['{user}.a.test/app', '*.test/{user}', 'a.test/[ab]/{user}', 'a.test/{User}'])
    await t.rejects(load([pattern]), /is not a pattern/, pattern);
  await t.rejects(load(['a.test/{user}'], 'clients: []'), /need access.users/);

  const { registries } = await load(['a.test/{user}/*', 'a.test/*:dev-{user}', 'a.test/{user}/x/**']);
  t.ok(registries.find('a.test'), 'their host is intercepted');
});

const text = (...parts) =>
  fc.array(fc.constantFrom(...parts), { minLength: 1, maxLength: 3 }).map((all) => all.join(''));
const pattern = fc
  .tuple(text('a', 'b', '*', '/a', '/*', '/**', '{user}', '/{user}'), text('a', 'b', '*', '{user}'))
  .map(([path, tag]) => parseBuildPattern(`h.test/${path}:${tag}`))
  .filter((parsed) => parsed?.text.includes('{user}'));
const filling = fc.array(text('a', 'b'), { minLength: 8, maxLength: 8 });

await holds(
  t,
  'accepted patterns give a name to one user only',
  [fc.array(pattern, { minLength: 1, maxLength: 2 }), text('a', 'b'), filling],
  (all, user, words) => {
    if (overlapIn(all)) return;
    const name = all[0].tokens
      .map((token, index) => (token === '{user}' ? user : token.startsWith('*') ? words[index % 8] : token))
      .join('');
    assert.equal(ownerIn(all.toReversed(), name), user);
    for (const other of ['a', 'b', 'aa', 'ab', 'ba', 'bb'].filter((other) => other !== user))
      assert.ok(!matchesAny(patternsOf(all, other), name));
  },
  3000,
);

await holds(
  t,
  'any text is read or refused, and what is read keeps its meaning',
  [fc.oneof(fc.string(), text('a', '.', ':', '/', '*', '{user}', '[', '5', '@'))],
  (written) => {
    const parsed = parseBuildPattern(written);
    if (parsed) assert.deepEqual(parseBuildPattern(parsed.text), parsed);
  },
  2000,
);
