import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { readOffer } from '../../../dist/team/gateway/offer.js';
import { UserBuilds } from '../../../dist/team/gateway/user-builds.js';
import { image, index } from '../../rig/images.js';
import { holds } from '../../rig/properties.js';

const DAY = 86_400_000;
const build = fc
  .uniqueArray(fc.integer({ min: 1, max: 12 }))
  .map((sizes) => ({ content: sizes.map((size) => ({ digest: `d${size}`, size })) }));
const sizeOfBuilds = (builds) =>
  [...new Set(builds.flatMap(({ content }) => content.map(({ size }) => size)))].reduce((a, b) => a + b, 0);
const replaced = fc.uniqueArray(fc.record({ build, time: fc.nat(20).map((days) => -days * DAY) }), {
  selector: ({ time }) => time,
});

await holds(
  t,
  'replaced builds go oldest first, and only as far as the quota and their age demand',
  [replaced, build, fc.nat(80)],
  (rows, current, quota) => {
    rows = rows.map((row) => ({ ...row, image: `app:${row.time}` }));
    const builds = new UserBuilds('alice', [{ image: 'app:1', incoming: rows[0]?.build }], rows);
    builds.setTag({ image: 'app:1', current });
    const gone = [];
    for (let row; (row = builds.surplus(quota, 0)); builds.dropReplaced(row)) gone.unshift(row);
    const kept = rows.filter((row) => !gone.includes(row));
    const sizeWith = (more) => sizeOfBuilds([current, ...[...kept, ...more].map((row) => row.build)]);
    assert.deepEqual([builds.all.bytes, builds.kept.bytes], [sizeWith([]), sizeOfBuilds([current])]);
    assert.ok(kept.length === 0 || sizeWith([]) <= quota);
    assert.ok(kept.every(({ time }) => time >= -14 * DAY && gone.every((row) => row.time < time)));
    if (gone[0]) assert.ok(gone[0].time < -14 * DAY || sizeWith([gone[0]]) > quota);
  },
);

const offerOf = (...manifests) => ({
  built: 0,
  platforms: [],
  manifests: manifests.map(({ mediaType, bytes }) => ({ mediaType, bytes: bytes.toString('base64') })),
});

await t.test("an offer's content is what its first manifest leads to", async (t) => {
  const [held, lacked, stray] = await Promise.all([image(), image(), image()]);
  const root = index([held, lacked]);
  const { build } = readOffer('id', offerOf(root, stray, held));
  t.same(
    build.content.map(({ digest }) => digest).sort(),
    [root, held, ...held.blobs].map(({ digest }) => digest).sort(),
  );
  t.throws(() => readOffer('id', offerOf(root, stray)), /no image manifest/);
});

await holds(
  t,
  'an offer of anything else is refused as invalid',
  [fc.oneof(fc.string(), fc.json())],
  (text) => {
    assert.throws(
      () => readOffer('id', offerOf({ mediaType: '', bytes: Buffer.from(text) })),
      /manifest invalid/,
    );
  },
);
