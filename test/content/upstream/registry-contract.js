import { ask, basic } from '../../rig/http.js';
import { digestOf, image, MANIFEST } from '../../rig/images.js';
import { testPki } from '../../rig/pki.js';
import { BOB } from '../../rig/registry.js';

/** What the tests rely on in a registry. It runs against docker-registry and against its stand-in. */
export async function registryContract(t, startOne) {
  const { ca } = await testPki();
  const app = await image([5000]);
  const [layer] = app.layers;

  await t.test('content, tags and errors', async (t) => {
    const { put, send, digestOf: digestAt, stop, start } = await startOne(t);
    await put('team/app:1', app);
    await put('team/app:2', app);
    const headers = {
      'content-type': MANIFEST,
      'content-length': String(app.bytes.length),
      'docker-distribution-api-version': 'registry/2.0',
    };
    for (const reference of ['1', app.digest]) {
      t.match(await send(`/v2/team/app/manifests/${reference}`, { method: 'HEAD' }), {
        status: 200,
        digest: app.digest,
        headers,
      });
      t.same((await send(`/v2/team/app/manifests/${reference}`)).body, app.bytes);
    }
    const blob = `/v2/team/app/blobs/${layer.digest}`;
    t.same((await send(blob)).body, layer.bytes);
    for (const [range, ...part] of [
      ['10-19', 10, 20],
      ['4000-', 4000],
      ['-5', -5],
    ]) {
      const { status, body } = await send(blob, { headers: { range: `bytes=${range}` } });
      t.same([status, body], [206, layer.bytes.subarray(...part)], range);
    }
    t.same((await send('/v2/team/app/tags/list')).json.tags.sort(), ['1', '2']);
    for (const [path, code] of [
      ['team/app/manifests/3', 'MANIFEST_UNKNOWN'],
      [`other/manifests/${app.digest}`, 'MANIFEST_UNKNOWN'],
      [`other/blobs/${layer.digest}`, 'BLOB_UNKNOWN'],
      [`team/app/blobs/${app.digest}`, 'BLOB_UNKNOWN'],
      ['other/tags/list', 'NAME_UNKNOWN'],
      [`team/app/referrers/${app.digest}`, undefined],
    ]) {
      const answer = await send(`/v2/${path}`);
      t.same([answer.status, answer.code], [404, code], path);
    }
    await t.rejects(
      put('team/app:3', { ...app, blobs: [{ ...layer, digest: digestOf('other') }] }),
      /400 .*DIGEST_INVALID/,
    );

    await stop();
    await t.rejects(send('/v2/'), { code: 'ECONNREFUSED' });
    await start();
    t.equal(
      (await send('/v2/team/app/manifests/1', { method: 'DELETE' })).status,
      400,
      'a tag is not deleted by itself',
    );
    t.equal((await send(`/v2/team/app/manifests/${app.digest}`, { method: 'DELETE' })).status, 202);
    t.same([await digestAt('team/app:1'), await digestAt('team/app:2')], [undefined, undefined]);
  });

  async function startClosed(t, auth) {
    const registry = await startOne(t, { auth });
    for (const name of ['public/app:1', 'private/app:1']) await registry.put(name, app);
    async function answerTo(repository, authorization) {
      const headers = { accept: MANIFEST, ...(authorization && { authorization }) };
      const answer = await ask(`${registry.url}/v2/${repository}/manifests/1`, { ca: ca.cert, headers });
      return answer.status === 401 ? `${answer.code} ${answer.headers['www-authenticate']}` : answer.status;
    }
    return { ...registry, answerTo };
  }

  await t.test('Basic logins', async (t) => {
    const { answerTo } = await startClosed(t, 'basic');
    for (const authorization of [undefined, basic({ ...BOB, password: 'wrong' })])
      t.equal(await answerTo('public/app', authorization), 'UNAUTHORIZED Basic realm="test"');
    t.equal(await answerTo('private/app', basic(BOB)), 200);
  });

  await t.test('Bearer logins', async (t) => {
    const { answerTo, token, tokens } = await startClosed(t, 'bearer');
    const challenge = `UNAUTHORIZED Bearer realm="${tokens.realm}",service="registry",scope="repository:private/app:pull"`;
    t.equal(await answerTo('private/app'), challenge);
    t.equal(await answerTo('private/app', basic(BOB)), challenge);
    t.equal(await answerTo('private/app', 'Bearer a.b.c'), `${challenge},error="invalid_token"`);
    t.equal(
      await answerTo('private/app', await token('public/app')),
      `${challenge},error="insufficient_scope"`,
    );
    t.equal(await answerTo('private/app', await token('private/app')), 200);
  });
}
