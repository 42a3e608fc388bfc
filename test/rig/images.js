import { createHash, randomBytes } from 'node:crypto';
import { buffer } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';
import { pack } from 'tar-stream';

export const MANIFEST = 'application/vnd.oci.image.manifest.v1+json';
export const INDEX = 'application/vnd.oci.image.index.v1+json';

export const digestOf = (bytes, algorithm = 'sha256') =>
  `${algorithm}:${createHash(algorithm).update(bytes).digest('hex')}`;

export function content(mediaType, value, extra = {}) {
  const bytes = Buffer.isBuffer(value) ? value : Buffer.from(JSON.stringify(value));
  const digest = digestOf(bytes);
  return { bytes, digest, mediaType, descriptor: { mediaType, digest, size: bytes.length, ...extra } };
}

/** Entries are [header, content]. */
export function tar(entries) {
  const archive = pack();
  for (const [header, bytes] of entries) archive.entry({ mtime: new Date(0), ...header }, bytes);
  archive.finalize();
  return buffer(archive);
}

/** A layer that holds `size` bytes of noise. */
export const layer = (size = 1000) => layerOf('noise', randomBytes(size));

/** A layer with one file. */
export async function layerOf(name, bytes) {
  const plain = await tar([[{ name }, bytes]]);
  // Large files here are noise, which it would only take time to compress.
  return {
    ...content(
      'application/vnd.oci.image.layer.v1.tar+gzip',
      gzipSync(plain, { level: plain.length > 1e5 ? 0 : 1 }),
    ),
    diffId: digestOf(plain),
  };
}

/** An image that pulls and unpacks. Layers are given as sizes, or ready made. */
export async function image(parts = [1000], { architecture = 'amd64', ...more } = {}) {
  const layers = await Promise.all(parts.map((part) => (typeof part === 'number' ? layer(part) : part)));
  const rootfs = { type: 'layers', diff_ids: layers.map(({ diffId }) => diffId) };
  const config = content('application/vnd.oci.image.config.v1+json', {
    architecture,
    os: 'linux',
    config: {},
    rootfs,
  });
  const json = {
    schemaVersion: 2,
    mediaType: MANIFEST,
    config: config.descriptor,
    layers: layers.map(({ descriptor }) => descriptor),
    ...more,
  };
  return {
    ...content(MANIFEST, json, { platform: { os: 'linux', architecture } }),
    config,
    layers,
    blobs: [config, ...layers],
  };
}

/** An image as Jib or Nix hand it to `docker load`. */
export function archiveOf(name, { config, layers }) {
  const files = layers.map(({ bytes }, index) => [{ name: `${index}.tar.gz` }, bytes]);
  const listing = [{ Config: 'config.json', RepoTags: [name], Layers: files.map(([file]) => file.name) }];
  return tar([
    [{ name: 'manifest.json' }, JSON.stringify(listing)],
    [{ name: 'config.json' }, config.bytes],
    ...files,
  ]);
}

export function index(children) {
  return {
    ...content(INDEX, {
      schemaVersion: 2,
      mediaType: INDEX,
      manifests: children.map(({ descriptor }) => descriptor),
    }),
    children,
  };
}

/** Pushes with `send(path, options)`, which takes paths from the registry's root. */
export async function push(send, name, { bytes, mediaType, blobs = [], children = [] }) {
  const [, repository, reference] = /^(.+?)[:@](.+)$/.exec(name);
  const expect = (status, answer) => {
    if (answer.status !== status) throw new Error(`pushing ${name}: ${answer.status} ${answer.text}`);
    return answer;
  };
  for (const child of children) await push(send, `${repository}@${child.digest}`, child);
  for (const blob of blobs) {
    const opened = expect(202, await send(`/v2/${repository}/blobs/uploads/`, { method: 'POST' }));
    const location = new URL(opened.headers.location, 'http://registry');
    location.searchParams.set('digest', blob.digest);
    expect(201, await send(location.pathname + location.search, { method: 'PUT', body: blob.bytes }));
  }
  return expect(
    201,
    await send(`/v2/${repository}/manifests/${reference}`, {
      method: 'PUT',
      body: bytes,
      headers: { 'content-type': mediaType },
    }),
  );
}

/** Gives a function that publishes a new image under a new tag. Its `name` begins with `host`, if that is given. */
export function freshImages(registry, host) {
  let count = 0;
  return async ({ repository = 'app', layers } = {}) => {
    const name = `${repository}:${++count}`;
    return { ...(await registry.put(name, await image(layers))), name: host ? `${host}/${name}` : name };
  };
}
