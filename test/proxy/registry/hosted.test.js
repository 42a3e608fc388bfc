import { randomBytes } from 'node:crypto';
import t from 'tap';
import { content, digestOf, image, index, INDEX, MANIFEST, push } from '../../rig/images.js';
import { startProxy } from '../../rig/proxy.js';
import { answered, expectWarnings } from '../../rig/warnings.js';

// The end-N and code-N labels are those of the OCI distribution specification.
const proxy = await startProxy(
  t,
  { registries: { 'dev.registry.test': { upstream: 'none' } } },
  { ownProcess: true },
);
const send = (path, options) => proxy.ask(`https://dev.registry.test${path}`, options);
const begin = async (repository) =>
  (await send(`/v2/${repository}/blobs/uploads/`, { method: 'POST' })).headers.location;
const putManifest = (path, { bytes, mediaType }) =>
  send(path, { method: 'PUT', body: bytes, headers: { 'content-type': mediaType } });
const app = await image([5000]);
await push(send, 'app:1', app);
const [layer] = app.layers;

await t.test('end-1, end-2, end-3: pulls', async (t) => {
  expectWarnings(t, answered(416));
  t.match(await send('/v2/'), {
    status: 200,
    headers: { 'docker-distribution-api-version': 'registry/2.0' },
  });
  for (const reference of ['1', app.digest]) {
    const headers = { 'content-type': MANIFEST, 'content-length': String(app.bytes.length) };
    t.match(await send(`/v2/app/manifests/${reference}`, { method: 'HEAD' }), {
      status: 200,
      digest: app.digest,
      headers,
      source: 'pushed',
    });
    t.same((await send(`/v2/app/manifests/${reference}`)).body, app.bytes);
  }
  const blob = `/v2/app/blobs/${layer.digest}`;
  t.match(await send(blob, { method: 'HEAD' }), {
    status: 200,
    digest: layer.digest,
    headers: { 'content-length': String(layer.bytes.length) },
  });
  t.same((await send(blob)).body, layer.bytes);
  const part = await send(blob, { headers: { range: 'bytes=10-19' } });
  t.same(
    [part.status, part.headers['content-range'], part.body],
    [206, `bytes 10-19/${layer.bytes.length}`, layer.bytes.subarray(10, 20)],
  );
  t.same((await send(blob, { headers: { range: 'bytes=-5' } })).body, layer.bytes.subarray(-5));
  t.equal((await send(blob, { headers: { range: 'bytes=99999-' } })).status, 416);
});

await t.test('code-1, code-4, code-7, code-8, code-9, code-13: what is not there', async (t) => {
  expectWarnings(t, answered(400), answered(405));
  const cases = [
    [`/v2/app/blobs/${digestOf('x')}`, 404, 'BLOB_UNKNOWN'],
    [`/v2/other/blobs/${layer.digest}`, 404, 'BLOB_UNKNOWN'],
    [`/v2/app/blobs/${app.digest}`, 404, 'BLOB_UNKNOWN'],
    [`/v2/app/manifests/${layer.digest}`, 404, 'MANIFEST_UNKNOWN'],
    [`/v2/other/manifests/${app.digest}`, 404, 'MANIFEST_UNKNOWN'],
    ['/v2/app/manifests/2', 404, 'MANIFEST_UNKNOWN'],
    ['/v2/app/manifests/.INVALID', 404, 'MANIFEST_UNKNOWN'],
    ['/v2/app/manifests/sha256:short', 400, 'DIGEST_INVALID'],
    ['/v2/App/manifests/1', 400, 'NAME_INVALID'],
    ['/v2/other/tags/list', 404, 'NAME_UNKNOWN'],
  ];
  for (const [path, status, code] of cases) t.match(await send(path), { status, code }, path);
  t.match(await send('/', { path: '/v2/../../etc/manifests/1' }), { status: 404, code: 'UNSUPPORTED' });
  t.match(await send('/v2/app/manifests/1', { method: 'POST' }), { status: 405, code: 'UNSUPPORTED' });
});

await t.test('end-4b, end-4c: one POST, sha512, and the empty blob', async (t) => {
  for (const [bytes, algorithm] of [
    [randomBytes(100), 'sha256'],
    [randomBytes(100), 'sha512'],
    [Buffer.alloc(0), 'sha256'],
  ]) {
    const digest = digestOf(bytes, algorithm);
    const answer = await send(`/v2/up/blobs/uploads/?digest-algorithm=${algorithm}&digest=${digest}`, {
      method: 'POST',
      body: bytes,
    });
    t.match(answer, { status: 201, digest });
    t.same((await send(answer.headers.location)).body, bytes);
  }
});

await t.test('end-5, end-6, end-13, code-2, code-10: chunks go in order', async (t) => {
  expectWarnings(t, answered(400), answered(416));
  const bytes = randomBytes(300);
  const location = await begin('up');
  const chunk = (start, end, range = `${start}-${end - 1}`) => ({
    method: 'PATCH',
    body: bytes.subarray(start, end),
    headers: { 'content-range': range },
  });
  t.match(await send(location, chunk(0, 100)), { status: 202, headers: { range: '0-99' } });
  t.match(await send(location, chunk(200, 300)), {
    status: 416,
    code: 'BLOB_UPLOAD_INVALID',
    headers: { range: '0-99' },
  });
  t.match(await send(location, chunk(0, 100)), { status: 416 });
  t.match(await send(location, chunk(100, 200, '100-150')), { status: 400, code: 'SIZE_INVALID' });
  t.match(await send(location), { status: 204, headers: { range: '0-99', location } });
  t.equal((await send(location, chunk(100, 200))).status, 202);
  t.equal((await send(`/v2/up/blobs/${digestOf(bytes)}`)).status, 404, 'nothing shows before the end');
  t.equal(
    (await send(`${location}?digest=${digestOf(bytes)}`, { ...chunk(200, 300), method: 'PUT' })).status,
    201,
  );
  t.same((await send(`/v2/up/blobs/${digestOf(bytes)}`)).body, bytes);
});

await t.test('end-14, code-3, code-4: uploads that end badly leave nothing', async (t) => {
  expectWarnings(t, answered(400));
  t.match(await send(`${await begin('up')}?digest=${layer.digest}`, { method: 'PUT', body: 'other bytes' }), {
    status: 400,
    code: 'DIGEST_INVALID',
  });
  t.equal((await send(`/v2/up/blobs/${layer.digest}`)).status, 404);
  const location = await begin('up');
  t.match(await send(location.replace('/up/', '/app/')), { status: 404, code: 'BLOB_UPLOAD_UNKNOWN' });
  t.equal((await send(location, { method: 'DELETE' })).status, 204);
  t.match(await send(location, { method: 'PATCH', body: 'x' }), { status: 404, code: 'BLOB_UPLOAD_UNKNOWN' });
  t.same(proxy.temporaryFiles(), []);
});

await t.test('end-11: a mount needs a repository that has the blob', async (t) => {
  const mount = (query) =>
    send(`/v2/mounted/blobs/uploads/?mount=${layer.digest}${query}`, { method: 'POST' });
  for (const query of ['', '&from=up', '&from=../app']) {
    const fallback = await mount(query);
    t.equal(fallback.status, 202);
    await send(fallback.headers.location, { method: 'DELETE' });
  }
  t.match(await mount('&from=app'), {
    status: 201,
    headers: { location: `/v2/mounted/blobs/${layer.digest}` },
  });
  t.same((await send(`/v2/mounted/blobs/${layer.digest}`)).body, layer.bytes);
});

await t.test('end-7, code-5, code-6: manifests are checked', async (t) => {
  expectWarnings(t, answered(400), answered(413));
  t.match(await putManifest('/v2/thief/manifests/1', app), { status: 400, code: 'MANIFEST_BLOB_UNKNOWN' });
  t.match(await putManifest('/v2/thief/manifests/1', index([app])), {
    status: 400,
    code: 'MANIFEST_BLOB_UNKNOWN',
  });
  t.match(await putManifest('/v2/app/manifests/1', content(MANIFEST, Buffer.from('not json'))), {
    status: 400,
    code: 'MANIFEST_INVALID',
  });
  t.match(await putManifest('/v2/app/manifests/-bad', app), { status: 400, code: 'MANIFEST_INVALID' });
  t.match(await putManifest(`/v2/app/manifests/${digestOf('x')}`, app), {
    status: 400,
    code: 'DIGEST_INVALID',
  });
  t.equal(
    (await putManifest('/v2/app/manifests/1', content(MANIFEST, Buffer.alloc(5_000_000, ' ')))).status,
    413,
  );
  t.match(await putManifest(`/v2/app/manifests/${app.digest}?tag=b&tag=C`, app), {
    status: 201,
    headers: { 'oci-tag': 'b, C' },
  });

  let nested = app;
  for (let depth = 0; depth < 8; depth++)
    t.equal((await putManifest('/v2/app/manifests/deep', (nested = index([nested])))).status, 201);
  t.match(await putManifest('/v2/app/manifests/deep', index([nested])), {
    status: 400,
    reason: /nested more than 8 deep/,
  });
});

await t.test('end-8: tags come sorted, in pages', async (t) => {
  t.same((await send('/v2/app/tags/list')).json, { name: 'app', tags: ['1', 'C', 'b', 'deep'] });
  const first = await send('/v2/app/tags/list?n=3');
  const second = await send(/<(.*)>; rel="next"/.exec(first.headers.link)[1]);
  t.same([first.json.tags, second.json.tags, second.headers.link], [['1', 'C', 'b'], ['deep'], undefined]);
  const none = await send('/v2/app/tags/list?n=0');
  t.same([none.json.tags, none.headers.link], [[], undefined]);
  t.same((await send('/v2/_catalog')).json, { repositories: ['app'] });
});

await t.test('end-12: referrers, also of a subject that is not there', async (t) => {
  expectWarnings(t, answered(400));
  const subject = (await image()).descriptor;
  const signature = await image([10], {
    subject,
    artifactType: 'application/sig+json',
    annotations: { by: 'me' },
  });
  const sbom = await image([10], { subject });
  t.equal((await push(send, `app@${signature.digest}`, signature)).headers['oci-subject'], subject.digest);
  await push(send, `app@${sbom.digest}`, sbom);
  const all = await send(`/v2/app/referrers/${subject.digest}`);
  t.same(
    [all.headers['content-type'], all.json.manifests.map(({ artifactType }) => artifactType).sort()],
    [INDEX, ['application/sig+json', sbom.config.mediaType]],
  );
  const filtered = await send(`/v2/app/referrers/${subject.digest}?artifactType=application/sig%2Bjson`);
  t.equal(filtered.headers['oci-filters-applied'], 'artifactType');
  t.same(filtered.json.manifests, [
    {
      mediaType: MANIFEST,
      digest: signature.digest,
      size: signature.bytes.length,
      artifactType: 'application/sig+json',
      annotations: { by: 'me' },
    },
  ]);
  await send(`/v2/app/manifests/${sbom.digest}`, { method: 'DELETE' });
  t.equal((await send(`/v2/app/referrers/${subject.digest}`)).json.manifests.length, 1);
  t.same((await send(`/v2/app/referrers/${digestOf('x')}`)).json.manifests, []);
  t.equal((await send('/v2/app/referrers/nonsense')).status, 400);
});

await t.test('what was pushed is there after a restart', async (t) => {
  await proxy.stop('SIGKILL');
  await proxy.start();
  t.equal((await proxy.pull('dev.registry.test/app:1')).digest, app.digest);
});

await t.test('end-9, end-10: deletes', async (t) => {
  const status = async (path, method) => (await send(`/v2/app/${path}`, { method })).status;
  t.same(
    [await status('manifests/b', 'DELETE'), await status('manifests/b'), await status('manifests/1')],
    [202, 404, 200],
  );
  t.same(
    [
      await status(`manifests/${app.digest}`, 'DELETE'),
      await status('manifests/1'),
      await status(`manifests/${app.digest}`, 'DELETE'),
    ],
    [202, 404, 404],
  );
  t.same(
    [
      await status(`blobs/${layer.digest}`, 'DELETE'),
      await status(`blobs/${layer.digest}`),
      await status(`blobs/${layer.digest}`, 'DELETE'),
    ],
    [202, 404, 404],
  );
  t.equal((await send(`/v2/mounted/blobs/${layer.digest}`)).status, 200, 'other repositories keep the blob');
});

await t.test('the port is a mirror with ?ns=, and 404 for a registry that is not configured', async (t) => {
  const mirrored = await image();
  await push(
    (path, options) => proxy.direct(`${path}${path.includes('?') ? '' : '?ns=dev.registry.test'}`, options),
    'mirror:1',
    mirrored,
  );
  t.equal((await proxy.direct('/v2/mirror/manifests/1?ns=DEV.registry.test:443')).digest, mirrored.digest);
  t.equal(
    (await proxy.direct('/v2/mirror/manifests/1', { headers: { host: 'dev.registry.test' } })).digest,
    mirrored.digest,
  );
  t.equal((await proxy.ask('http://dev.registry.test/v2/mirror/manifests/1')).digest, mirrored.digest);
  t.match(await proxy.direct('/v2/mirror/manifests/1?ns=other.test'), {
    status: 404,
    text: /other.test is not a configured registry/,
  });
});

await t.test('code-12, code-14: web pages may not write, and open uploads are limited', async (t) => {
  expectWarnings(t, answered(403), answered(429));
  t.match(
    await proxy.direct('/v2/up/blobs/uploads/?ns=dev.registry.test', {
      method: 'POST',
      headers: { origin: 'https://site.example' },
    }),
    { status: 403, code: 'DENIED' },
  );
  const locations = [];
  while (locations.length < 256)
    locations.push(
      (await proxy.direct('/v2/up/blobs/uploads/?ns=dev.registry.test', { method: 'POST' })).headers.location,
    );
  t.match(await send('/v2/up/blobs/uploads/', { method: 'POST' }), { status: 429, code: 'TOOMANYREQUESTS' });
  await proxy.direct(locations[0], { method: 'DELETE' });
  t.ok(await begin('up'));
});
