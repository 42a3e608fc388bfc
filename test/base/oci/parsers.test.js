import assert from 'node:assert/strict';
import { posix } from 'node:path';
import fc from 'fast-check';
import t from 'tap';
import { parseListenAddress, parseSize } from '../../../dist/base/settings/values.js';
import { parseNetwork } from '../../../dist/base/net/addresses.js';
import { basicHeader, parseBasic, parseChallenge } from '../../../dist/base/oci/auth.js';
import { RegistryError } from '../../../dist/base/oci/errors.js';
import { parseManifest } from '../../../dist/base/oci/manifest.js';
import { parseRange, sliceStream } from '../../../dist/base/oci/range.js';
import { formatImageName, normalizeHost, parseImageName } from '../../../dist/base/oci/reference.js';
import { parseRoute } from '../../../dist/proxy/registry/route.js';
import { digestOf } from '../../rig/images.js';
import { holds } from '../../rig/properties.js';

const component = fc.oneof(
  fc.stringMatching(/^[a-z0-9]{1,6}((\.|_|__|-{1,3})[a-z0-9]{1,6}){0,2}$/),
  fc.constantFrom('blobs', 'manifests', 'uploads', 'tags', 'v2'),
);
const path = fc.array(component, { minLength: 1, maxLength: 4 }).map((parts) => parts.join('/'));
const tag = fc.stringMatching(/^\w[\w.-]{0,20}$/);
const digest = fc.string().map((text) => digestOf(text));
const host = fc
  .tuple(fc.domain(), fc.option(fc.integer({ min: 444, max: 65535 })))
  .map(([name, port]) => (port ? `${name}:${port}` : name));
const junk = fc
  .array(
    fc.oneof(
      component,
      fc.string({ unit: 'binary', maxLength: 3 }),
      fc.constantFrom('..', '.', '/', '//', '\\', '%2e%2e', '%2f', ':', '@'),
    ),
  )
  .map((parts) => parts.join('/'));

function orRefusal(parse) {
  try {
    return parse();
  } catch (error) {
    assert.ok(error instanceof RegistryError && error.status < 500, error);
    return undefined;
  }
}

t.test('names read as docker reads them', async (t) => {
  const read = (text) => parseImageName(text) && formatImageName(parseImageName(text));
  t.equal(read('myapp'), 'docker.io/library/myapp:latest');
  t.equal(read('index.docker.io/acme/app:1'), 'docker.io/acme/app:1');
  t.equal(read('localhost/app'), 'localhost/app:latest');
  t.equal(read('localhost:5000'), 'docker.io/library/localhost:5000');
  t.equal(read('[::1]:5000/app:A'), '[::1]:5000/app:A');
  t.equal(read(`app:1@${digestOf('')}`), `docker.io/library/app@${digestOf('')}`);
  t.same(['', 'MyApp', 'a//b', 'a:', 'a@sha256:1', 'a/../b', 'a:b:c'].map(read).filter(Boolean), []);
});

holds(t, 'a full name survives parsing', [host, path, tag], (host, path, tag) => {
  assert.equal(
    formatImageName(parseImageName(`${host.toUpperCase()}/${path}:${tag}`)),
    `${host}/${path}:${tag}`,
  );
});

holds(
  t,
  'any text is refused, or has one spelling that climbs nowhere',
  [junk],
  (text) => {
    const image = parseImageName(text);
    if (image) assert.equal(posix.normalize(image.repository.name), image.repository.name);
    if (image) assert.deepEqual(parseImageName(formatImageName(image)), image);
    if (normalizeHost(text)) assert.equal(normalizeHost(normalizeHost(text)), normalizeHost(text));
  },
  2000,
);

holds(
  t,
  'routes survive repositories that are named like routes',
  [path, tag, digest],
  (path, tag, digest) => {
    assert.deepEqual(parseRoute(`/v2/${path}/manifests/${tag}`), { kind: 'manifest', path, reference: tag });
    assert.deepEqual(parseRoute(`/v2/${path}/blobs/${digest}`), { kind: 'blob', path, digest });
    assert.deepEqual(parseRoute(`/v2/${path}/blobs/uploads/`), { kind: 'upload', path, id: '' });
    assert.deepEqual(parseRoute(`/v2/${path}/tags/list`), { kind: 'tags', path });
  },
);

holds(
  t,
  'no request path leads out of its repository',
  [junk, fc.constantFrom('manifests', 'blobs', 'blobs/uploads'), junk],
  (before, middle, after) => {
    const route = orRefusal(() => parseRoute(`/v2/${before}/${middle}/${after}`));
    const inside = route?.path && `/v2/${route.path}/blobs/uploads/${route.id ?? ''}`;
    if (inside) assert.equal(new URL(inside, 'http://registry').pathname, inside);
  },
  2000,
);

holds(
  t,
  'a range selects what RFC 9110 says',
  [fc.nat(40), fc.option(fc.nat(50)), fc.option(fc.nat(50))],
  (size, first, last) => {
    const bytes = Array.from({ length: size }, (_, index) => index);
    const parse = () => parseRange(`bytes=${first ?? ''}-${last ?? ''}`, size);
    if ((first === null && last === null) || (first !== null && last !== null && last < first))
      return assert.equal(parse(), undefined);
    const wanted = bytes.filter((index) =>
      first === null ? index >= size - last : index >= first && index <= (last ?? size),
    );
    if (wanted.length === 0) assert.throws(parse, { status: 416 });
    else assert.deepEqual(bytes.slice(parse().start, parse().end), wanted);
  },
  2000,
);

holds(
  t,
  'a slice of a stream is that slice of its bytes',
  [fc.array(fc.uint8Array()), fc.nat(60), fc.nat(60)],
  async (chunks, start, length) => {
    const parts = [];
    for await (const part of sliceStream(
      chunks.map((chunk) => Buffer.from(chunk)),
      { start, end: start + length },
    ))
      parts.push(part);
    assert.deepEqual(Buffer.concat(parts), Buffer.concat(chunks).subarray(start, start + length));
  },
);

holds(
  t,
  'a challenge survives quoting, order and company',
  [fc.string({ minLength: 1 }), fc.string(), fc.boolean(), fc.boolean()],
  (realm, service, swap, basicFirst) => {
    const quoted = (text) => `"${text.replace(/["\\]/g, '\\$&')}"`;
    const parameters = [
      `realm=${quoted(realm)}`,
      'scope="repository:a:pull,push"',
      `Service = ${quoted(service)}`,
    ];
    const challenges = [
      `bearer ${(swap ? parameters.reverse() : parameters).join(', ')}`,
      'Basic realm="other"',
    ];
    assert.deepEqual(parseChallenge((basicFirst ? challenges.reverse() : challenges).join(', ')), {
      scheme: 'bearer',
      realm,
      service,
      scope: 'repository:a:pull,push',
    });
  },
);

holds(
  t,
  'a login survives colons and any script in its password',
  [fc.stringMatching(/^[^:]*$/), fc.string({ unit: 'grapheme' })],
  (username, password) => {
    assert.deepEqual(parseBasic(basicHeader({ username, password })), { username, password });
  },
);

holds(
  t,
  'any JSON is a manifest with its bytes untouched, or is refused',
  [
    fc.dictionary(
      fc.constantFrom('config', 'layers', 'manifests', 'mediaType', 'subject'),
      fc.oneof(fc.jsonValue(), fc.constant([])),
    ),
  ],
  (fields) => {
    const bytes = Buffer.from(JSON.stringify({ schemaVersion: 2, ...fields }, undefined, 3));
    const manifest = orRefusal(() => parseManifest(bytes));
    if (manifest) assert.equal(manifest.digest, digestOf(bytes));
  },
);

holds(
  t,
  'sizes read as people type them',
  [fc.integer({ min: 1, max: 999 }), fc.nat(3), fc.boolean(), fc.constantFrom('', ' ')],
  (amount, power, binary, space) => {
    const unit = `${'KMGT'[power]}${binary ? 'i' : ''}`;
    for (const spelling of [`${unit}B`, `${unit}b`.toLowerCase(), unit])
      assert.equal(parseSize(`${amount}${space}${spelling}`), amount * (binary ? 1024 : 1000) ** (power + 1));
  },
);

holds(
  t,
  'addresses and networks survive parsing',
  [fc.ipV4(), fc.ipV6(), fc.nat(65535), fc.nat(32)],
  (v4, v6, port, bits) => {
    assert.deepEqual(parseListenAddress(`${v4}:${port}`), { host: v4, port });
    assert.deepEqual(parseListenAddress(`[${v6}]:${port}`), { host: v6, port });
    assert.equal(parseNetwork(`${v4}/${bits}`).join('/'), `${v4}/${bits}`);
  },
);
