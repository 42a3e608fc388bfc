import t from 'tap';
import { digestOf, image } from '../../rig/images.js';
import { folder, freePort } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';
import { expectWarnings, fallback } from '../../rig/warnings.js';

const hashed = (text) => digestOf(text).slice(7, 47);
const record = (table, group, name, row) => [
  `records/${table}/${hashed(group)}/${hashed(name)}`,
  JSON.stringify(row),
];

/** An image's files as docs/store.md describes format 1. Written without the product's code, and never to change. */
function filesOf(origin, repository, { digest, mediaType, bytes, blobs, config }) {
  const local = origin === 'local' && { imageId: config.digest };
  const delivery = {
    ...local,
    method: 'push',
    parts: '',
    digest,
    manifests: [{ digest, mediaType }],
    blobs: blobs.map((blob) => blob.digest),
  };
  return [
    ...[{ digest, bytes }, ...blobs].map((blob) => [
      `blobs/sha256/${blob.digest.slice(7, 9)}/${blob.digest.slice(7)}`,
      blob.bytes,
    ]),
    ...blobs.map((blob) =>
      record(`${origin}-blobs`, repository, blob.digest, { repository, digest: blob.digest }),
    ),
    record(`${origin}-manifests`, repository, digest, { repository, digest, mediaType, ...local }),
    record(`${origin}-tags`, repository, '1', { repository, tag: '1', digest, time: 1, ...local }),
    ...(local ? [record('deliveries', config.digest, 'push', delivery)] : []),
  ];
}

await t.test('a store of format 1 opens whole', async (t) => {
  expectWarnings(t, fallback('offline'));
  const images = [
    ['pushed', 'dev.registry.test/pushed', await image(), 'pushed'],
    ['local', 'dev.registry.test/built', await image(), 'local'],
    ['cache', 'up.registry.test/cached', await image(), 'offline'],
  ];
  const dataDir = folder({
    'format.json': '{"version":1}',
    ...Object.fromEntries(images.flatMap((entry) => filesOf(...entry))),
  });
  const registries = {
    'dev.registry.test': { upstream: 'none' },
    'up.registry.test': { upstream: `http://127.0.0.1:${await freePort()}` },
  };
  const proxy = await startProxy(t, { dataDir, registries });
  for (const [, repository, { digest }, source] of images)
    t.match(await proxy.pull(`${repository}:1`), { digest, source });
});
