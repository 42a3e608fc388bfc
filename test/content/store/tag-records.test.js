import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { digestOf } from '../../../dist/base/oci/digest.js';
import { parseImageName } from '../../../dist/base/oci/reference.js';
import { Catalog } from '../../../dist/content/store/catalog.js';
import { UNDELIVERED } from '../../../dist/content/store/tag-records.js';
import { holds } from '../../rig/properties.js';

const NAME = parseImageName('team.test/app:dev');

/** Records in memory, whose reads end when `schedule` lets them. */
function catalogWith(schedule = (read) => read) {
  const rows = new Map();
  const keyOf = ({ table, group, name }) => [table, group, name].join();
  const catalog = new Catalog({
    get: (key) => schedule(Promise.resolve()).then(() => rows.get(keyOf(key))),
    put: async (key, row) => void rows.set(keyOf(key), row),
    delete: async (key) => void rows.delete(keyOf(key)),
  });
  const recordIn = (partition) => rows.get([`${partition}-tags`, 'team.test/app', 'dev'].join());
  return { records: catalog.tagRecords, recordIn };
}

const transitions = fc.array(fc.constantFrom('announced', 'arrived', 'failed'), {
  minLength: 2,
  maxLength: 5,
});
await holds(
  t,
  'in whatever order turns end, the latest has the tag',
  [transitions, fc.scheduler()],
  async (names, scheduler) => {
    const { records, recordIn } = catalogWith((read) => scheduler.schedule(read));
    const changes = names.map((name, index) =>
      name === 'arrived' ? { digest: digestOf(`build ${index}`) } : {},
    );
    await scheduler.waitFor(
      Promise.all(names.map((name, index) => records[name](records.nextTurn(NAME), changes[index]))),
    );
    assert.equal(recordIn('local').digest, changes.at(-1).digest ?? UNDELIVERED);
  },
);

await t.test(
  'a removal keeps a stand-in or drops the record, unless a later build has the tag',
  async (t) => {
    const { records, recordIn } = catalogWith();
    const [early, digest] = [records.nextTurn(NAME), digestOf('build')];
    await records.arrived(records.nextTurn(NAME), { digest });
    await records.removed(early);
    t.same(recordIn('local'), {
      repository: 'team.test/app',
      tag: 'dev',
      digest,
      time: recordIn('local').time,
    });
    await records.removed(records.nextTurn(NAME), digest);
    t.match(recordIn('local'), { digest, removed: true });
    await records.removed(records.nextTurn(NAME));
    t.equal(recordIn('local'), undefined);
  },
);

await t.test('of a build and a push by hand, the one that was seen last is the newer', async (t) => {
  const { records, recordIn } = catalogWith();
  const [built, first, second] = ['built', 'first', 'second'].map((text) => digestOf(text));
  await records.arrived(records.nextTurn(NAME), { digest: built });
  t.same(await Promise.all([first, second].map((digest) => records.pushed('team.test/app', 'dev', digest))), [
    undefined,
    first,
  ]);
  t.ok(recordIn('pushed').time >= recordIn('local').time);
  await records.arrived(records.nextTurn(NAME), { digest: built });
  t.ok(recordIn('local').time > recordIn('pushed').time);
});
