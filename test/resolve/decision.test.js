import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { shownOrigin } from '../../dist/docker/daemon/origins/signs.js';
import { declaresDaemon } from '../../dist/proxy/registry/auth/daemon-identity.js';
import { requesterOf } from '../../dist/proxy/registry/requester.js';
import { decide } from '../../dist/resolve/decision.js';
import { holds } from '../rig/properties.js';

const oneOf = fc.constantFrom;
const maybe = (arbitrary) => fc.option(arbitrary, { nil: undefined });
const error = fc.constant(new Error('no'));
const verdict = (digest) =>
  fc.oneof(
    fc.record({
      state: oneOf('found'),
      digest: oneOf(digest),
      isThisBuild: fc.boolean(),
      hasMorePlatforms: fc.boolean(),
    }),
    fc.record({ state: oneOf('absent') }),
    fc.record({
      state: oneOf('refused', 'unavailable'),
      error,
      mayLogIn: fc.boolean(),
      hidesRepository: fc.boolean(),
    }),
  );
const image = fc.record({
  origin: oneOf('built', 'loaded', 'pulled', 'unknown'),
  foreign: fc.boolean(),
  mayLackPlatforms: fc.boolean(),
  misfit: maybe(error),
  deliverable: fc.boolean(),
  delivered: maybe(oneOf('delivered')),
  failure: maybe(error),
});
const facts = fc.record({
  name: oneOf('app:1'),
  requester: oneOf('puller', 'reader', 'tool', 'checker', 'pusher', 'daemon', 'browser'),
  registry: fc
    .record({ hasUpstream: fc.boolean(), publishes: fc.boolean(), keepDeleted: fc.boolean() })
    .map((registry) => ({ ...registry, publishes: registry.publishes && registry.hasUpstream })),
  supplier: fc.oneof(
    fc.record({ state: oneOf('has'), build: image }),
    fc.record({
      state: oneOf('lacks', 'not asked', 'down', 'silent'),
      cause: oneOf('gone'),
      everBuilt: fc.boolean(),
    }),
  ),
  stored: fc.record({
    last: maybe(
      fc.record({ digest: oneOf('given'), time: fc.nat(2), whole: fc.boolean(), removed: fc.boolean() }),
    ),
    pushed: maybe(fc.record({ digest: oneOf('pushed'), time: fc.nat(2) })),
    cached: maybe(oneOf('cached')),
  }),
  upstream: verdict('theirs'),
  copy: verdict('copy'),
});
const always = (name, check) => holds(t, name, [facts], (given) => check(given, decide(given)), 5000);

await always('with all the facts there is a decision, and a reason', (_, { reason }) => assert.ok(reason));

await always(
  'while the daemon has a build, no puller gets another image',
  ({ requester, supplier }, decision) => {
    if (requester === 'puller' && supplier.build?.origin === 'built')
      assert.ok(['local', 'none'].includes(decision.source));
  },
);

await always(
  'only a known build is published, only for a puller, and only where the settings say',
  ({ requester, supplier, registry }, decision) => {
    if (decision.do === 'publish')
      assert.deepEqual([requester, supplier.build.origin, registry.publishes], ['puller', 'built', true]);
  },
);

await always(
  "a pusher, a page and the daemon itself never get the daemon's image",
  ({ requester }, { source, digest }) => {
    if (['checker', 'pusher', 'daemon', 'browser'].includes(requester))
      assert.ok(source !== 'local' && digest !== 'copy');
  },
);

await always(
  'a removed build stands in only where the registry lacks the tag',
  ({ supplier, registry, upstream, stored }, { digest }) => {
    if (supplier.state === 'lacks' && digest === 'given')
      assert.ok(
        !registry.hasUpstream ||
          upstream.state === 'absent' ||
          (upstream.state === 'refused' && upstream.hidesRepository && !stored.cached),
      );
  },
);

await t.test('a build is decided on without the store or upstream', async (t) => {
  const supplier = { state: 'has', build: { origin: 'unknown', deliverable: true } };
  const given = { name: 'app:1', requester: 'puller', registry: { hasUpstream: true } };
  t.match(decide({ ...given, supplier }), { do: 'deliver' });
  t.same(decide({ ...given, supplier: { state: 'lacks' }, stored: {} }), { need: 'upstream' });
});

await t.test('who asks', async (t) => {
  const TYPES =
    'application/vnd.docker.distribution.manifest.v2+json, application/vnd.oci.image.index.v1+json';
  const DIGEST = `sha256:${'a'.repeat(64)}`;
  const cases = [
    ['puller', 'HEAD', '1', 'containerd/v1.7.23-k3s2', `${TYPES}, */*`],
    ['puller', 'HEAD', DIGEST, 'containerd/2.1.9+unknown', `${TYPES}, */*`],
    ['puller', 'GET', '1', 'cri-o/1.31.0 go/go1.22', TYPES],
    ['puller', 'GET', '1', 'containers/5.23.1 (github.com/containers/image)', TYPES],
    ['reader', 'GET', '1', 'curl/8.5.0', '*/*'],
    ['reader', 'HEAD', DIGEST, 'some-runtime/1', `${TYPES}, */*`],
    ['reader', 'GET', '1', 'kaniko/v1.23 go-containerregistry', TYPES],
    ['tool', 'GET', '1', 'crane/0.20 go-containerregistry', TYPES],
    ['checker', 'HEAD', '1', 'ko/0.17 go-containerregistry', TYPES],
    ['checker', 'HEAD', DIGEST, 'a-pusher-that-nobody-knows/1', TYPES],
    ['pusher', 'HEAD', '1', 'anything', 'application/vnd.oci.image.index.v1+json, */*'],
    ['pusher', 'GET', '1', 'containerd/1.7', TYPES, ['repository:app:push,pull']],
    ['browser', 'GET', '1', 'Mozilla/5.0', TYPES],
  ];
  for (const [expected, method, reference, agent, accept, scopes = []] of cases) {
    const signs = {
      method,
      scopes,
      headers: { 'user-agent': agent, accept },
      route: { kind: 'manifest', reference },
    };
    t.equal(requesterOf(signs, false), expected, `${method} by ${agent}`);
  }
  const forClient = (agent) =>
    declaresDaemon({
      client: {},
      headers: { 'user-agent': `docker/28.5.2 go/go1.24 UpstreamClient(${agent})` },
    });
  t.same(
    ['Docker-Client/28.5.2 \\(darwin\\)', 'Docker-Client/28.5.2 \\(linux\\)', 'Go-http-client/1.1'].map(
      forClient,
    ),
    [true, false, false],
    "a pull for the docker CLI on a Mac is no node's",
  );
});

await t.test("Docker 29.2's Identity proves a build, and a push doesn't undo that", async (t) => {
  const Pull = [{ Repository: '127.0.0.1:3128/autoregistry-delivery' }];
  t.equal(shownOrigin({ store: 'containerd', signs: { Identity: { Build: [{}], Pull } } }), 'built');
  t.equal(shownOrigin({ store: 'containerd', signs: { Identity: { Pull } } }), 'unknown');
});
