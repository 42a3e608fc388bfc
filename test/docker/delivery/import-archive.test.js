import assert from 'node:assert/strict';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import fc from 'fast-check';
import t from 'tap';
import { importArchive } from '../../../dist/docker/delivery/import-archive.js';
import { Catalog } from '../../../dist/content/store/catalog.js';
import { DiskStore } from '../../../dist/content/store/disk/disk-store.js';
import { ImageStore } from '../../../dist/content/store/image-store.js';
import { digestOf, tar } from '../../rig/images.js';
import { folder } from '../../rig/processes.js';
import { holds } from '../../rig/properties.js';

const hex = (bytes) => digestOf(bytes).slice(7);
// Two of the large ones have the same size, which defeats guessing a layer by its size.
const LAYERS = [
  Buffer.alloc(1024),
  Buffer.alloc(2000, 1),
  Buffer.alloc(90_000, 2),
  Buffer.alloc(90_000, 3),
  Buffer.alloc(150_000, 4),
];
const NAMES = {
  legacy: (bytes, index) => `${hex(`v1 id ${index}`)}/layer.tar`,
  podman: (bytes) => `${hex(bytes)}.tar`,
  oci: (bytes) => `blobs/sha256/${hex(bytes)}`,
};

async function setUp() {
  const parent = folder();
  const disk = await DiskStore.open(join(parent, 'store'));
  const written = [];
  const add = disk.add.bind(disk);
  disk.add = (staged, digest) => (written.push(digest), add(staged, digest));
  return { parent, written, store: new ImageStore(disk, new Catalog(disk.records)) };
}

function imageOf(layers, layout) {
  const diffIds = layers.map((bytes) => digestOf(bytes));
  const config = Buffer.from(JSON.stringify({ rootfs: { diff_ids: diffIds } }));
  const entries = layers.map((bytes, index) => {
    const first = layers.indexOf(bytes);
    if (first === index) return [{ name: NAMES[layout](bytes, index) }, bytes];
    return [
      { name: NAMES.legacy(bytes, index), type: 'symlink', linkname: `../${NAMES[layout](bytes, first)}` },
    ];
  });
  entries.push([{ name: layout === 'oci' ? NAMES.oci(config) : `${hex(config)}.json` }, config]);
  return { id: digestOf(config), diffIds, entries };
}

const read = (store, image, archive) =>
  importArchive(store, {
    ...image,
    open: async () => Readable.from([archive]),
    progress() {},
    hold: store.hold(),
  });
const layer = fc.constantFrom(...LAYERS);
const stray = fc.constantFrom(
  [{ name: '../../escaped' }, 'x'],
  [{ name: '/escaped/layer.tar' }, 'x'],
  [{ name: '../layer.tar', type: 'symlink', linkname: '/etc/passwd' }],
  [{ name: 'hard/layer.tar', type: 'link', linkname: '../../escaped' }],
  [{ name: 'manifest.json' }, '[{"Config":"../../escaped"}]'],
  [{ name: 'blobs', type: 'directory' }],
);

await holds(
  t,
  'any layout, order and company gives the image, writes nothing twice, and stays in the store',
  [
    fc.array(layer, { maxLength: 6 }),
    fc.subarray(LAYERS),
    fc.constantFrom(...Object.keys(NAMES)),
    fc.array(stray),
    fc.infiniteStream(fc.nat()),
  ],
  async (layers, stored, layout, strays, order) => {
    const { parent, written, store } = await setUp();
    for (const bytes of stored) await store.addBytes(bytes);
    const image = imageOf(layers, layout);
    const shuffled = [...image.entries, ...strays]
      .map((entry) => [order.next().value, entry])
      .sort(([a], [b]) => a - b);
    const manifest = await read(store, image, await tar(shuffled.map(([, entry]) => entry)));
    assert.deepEqual(
      manifest.blobs.map(({ digest }) => digest),
      [image.id, ...image.diffIds],
    );
    for (const bytes of layers) assert.deepEqual(await store.bytes(digestOf(bytes), Infinity), bytes);
    assert.deepEqual(written, [...new Set(written)]);
    assert.deepEqual([readdirSync(parent), readdirSync(join(parent, 'store/tmp'))], [['store'], []]);
  },
  100,
);

await holds(
  t,
  'an archive that is cut short or altered is refused, or else gives the right bytes',
  [fc.constantFrom(...Object.keys(NAMES)), fc.nat(95_000), fc.boolean()],
  async (layout, position, cut) => {
    const { parent, store } = await setUp();
    const image = imageOf([LAYERS[1], LAYERS[2]], layout);
    const archive = await tar(image.entries);
    archive[position] ^= 1;
    const manifest = await read(store, image, cut ? archive.subarray(0, position) : archive).catch(
      () => undefined,
    );
    if (manifest) assert.deepEqual(await store.bytes(image.diffIds[1], Infinity), LAYERS[2]);
    assert.deepEqual(readdirSync(join(parent, 'store/tmp')), []);
  },
  100,
);
