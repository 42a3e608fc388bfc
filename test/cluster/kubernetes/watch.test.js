// The faults that a real API server can't be made to show on demand. rollout/kubernetes.test.js has the real one.
import assert from 'node:assert/strict';
import { createServer } from 'node:https';
import fc from 'fast-check';
import t from 'tap';
import { ClusterWatch } from '../../../dist/cluster/kubernetes/cluster-watch.js';
import { apiAddresses } from '../../../dist/cluster/kubernetes/connect.js';
import { HttpsApi } from '../../../dist/cluster/kubernetes/https-api.js';
import { KINDS, parseObject } from '../../../dist/cluster/kubernetes/objects.js';
import { certificate, testPki } from '../../rig/pki.js';
import { listen, waitFor } from '../../rig/processes.js';
import { holds } from '../../rig/properties.js';
import { testTimeouts } from '../../rig/timeouts.js';

const pod = (name, resourceVersion) => ({
  metadata: { name, namespace: 'n', uid: name, resourceVersion },
  spec: {},
  status: {},
});

async function startApi(t) {
  const { ca, server } = await testPki();
  const api = { pods: [pod('a'), pod('b')], watches: [], requests: 0 };
  const port = await listen(
    t,
    createServer(server, (request, response) => {
      api.requests++;
      const { pathname, searchParams } = new URL(request.url, 'https://api');
      const isPods = pathname === '/api/v1/pods';
      if (searchParams.has('watch')) {
        // As an API server does with etcd before 3.4.31.
        if (!searchParams.get('resourceVersion')) return response.writeHead(500).end();
        if (pathname.includes('/watch/')) api.watchesNamespace = true;
        response.flushHeaders();
        const send = (type, object) => response.write(`${JSON.stringify({ type, object })}\n`);
        if (isPods) api.watches.push({ from: searchParams.get('resourceVersion'), send, response });
        return;
      }
      if (pathname === '/api/v1/namespaces/n') return response.end(JSON.stringify(pod('n', '1')));
      // One object a page.
      const index = Number(searchParams.get('continue'));
      const metadata = {
        resourceVersion: '1',
        continue: isPods && api.pods[index + 1] ? String(index + 1) : '',
      };
      response.end(JSON.stringify({ metadata, items: isPods ? api.pods.slice(index, index + 1) : null }));
    }),
  );
  const connect = (more) =>
    new HttpsApi(
      { cluster: { server: new URL('https://api.corp.test:6443'), ca: ca.cert, ...more }, user: {} },
      testTimeouts,
      { address: { host: '127.0.0.1', port } },
    );
  return Object.assign(api, { connect });
}

t.test(
  'the copy stays true across an ended watch, a gap in the history, and a lost connection',
  async (t) => {
    const api = await startApi(t);
    const trusted = [];
    const watch = new ClusterWatch(
      async () => api.connect(),
      () => trusted.push(Boolean(watch.api)),
      testTimeouts,
    );
    t.teardown(() => watch.stop());
    const has = (names) =>
      waitFor(names, () => watch.api && [...watch.objects.Pod.keys()].join() === names, 20);
    const opened = (count) => waitFor('a watch', () => api.watches[count - 1], 20);
    await watch.refresh();
    await has('n/a,n/b');

    const first = await opened(1);
    first.send('ADDED', pod('c', '2'));
    first.send('DELETED', pod('a', '3'));
    first.send('BOOKMARK', { metadata: { resourceVersion: '9' } });
    await has('n/b,n/c');
    // A watch that ends within a second counts as a failure.
    setTimeout(() => first.response.end(), 1500);
    const second = await opened(2);
    t.equal(second.from, '9', 'it goes on from the last version');
    t.notOk(trusted.includes(false));

    api.pods = [pod('d')];
    second.send('ERROR', { code: 410, message: 'too old resource version' });
    await t.resolves(has('n/d'));

    const third = await opened(3);
    trusted.length = 0;
    api.pods = [pod('e')];
    third.response.destroy();
    await has('n/e');
    t.ok(trusted.includes(false), 'it is not trusted in between');
  },
);

t.test("an account's own namespace is watched from a version", async (t) => {
  const api = await startApi(t);
  const watch = new ClusterWatch(
    async () => api.connect(),
    () => {},
    testTimeouts,
    'n',
  );
  t.teardown(() => watch.stop());
  await watch.refresh();
  await waitFor('its watch', () => api.watchesNamespace, 20);
  t.same([watch.objects.Namespace.size, watch.problem], [1, undefined]);
});

t.test("a server without the cluster's certificate gets no request", async (t) => {
  const api = await startApi(t);
  await t.rejects(api.connect({ ca: (await certificate({ isCa: true })).cert }).get('/api'), /certificate/);
  await t.rejects(api.connect({ server: new URL('https://other.test') }).get('/api'), /altnames/);
  t.equal(api.requests, 0);
});

t.test('where the API is looked for', async (t) => {
  const publishedPorts = [
    { IP: '0.0.0.0', PrivatePort: 6443, PublicPort: 41000 },
    { IP: '0.0.0.0', PrivatePort: 80, PublicPort: 8080 },
  ];
  const node = { addresses: ['172.18.0.2'], gateways: ['172.18.0.1'], publishedPorts };
  const tried = (ca, own) =>
    apiAddresses(node, { server: new URL('https://127.0.0.1:6443'), ca }, [own]).map(
      ({ host, port }) => `${host}:${port}`,
    );
  t.same(tried('pem', '172.18.0.1'), ['172.18.0.2:6443', '127.0.0.1:41000']);
  t.same(tried('pem', '192.168.1.9'), ['127.0.0.1:41000'], 'a node in a VM');
  t.same(tried(undefined, '192.168.1.9'), [], 'with no CA, nowhere that could be another cluster');
});

holds(
  t,
  'an object keeps our annotations and no others, or is refused by name',
  [fc.constantFrom(...KINDS), fc.dictionary(fc.string(), fc.string()), fc.jsonValue()],
  (kind, others, junk) => {
    const object = pod('a');
    object.metadata.annotations = { ...others, 'autoregistry/rollout': 'false' };
    assert.deepEqual(parseObject(kind, object).metadata.annotations, { 'autoregistry/rollout': 'false' });
    assert.throws(() => parseObject(kind, junk), new RegExp(`cannot read a ${kind}`));
  },
);
