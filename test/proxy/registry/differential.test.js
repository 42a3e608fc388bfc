// The same work, done directly and through the proxy, on two registries that start out alike.
import '../../rig/isolate.js';
import { readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { tools } from '../../rig/clients.js';
import { startNode } from '../../rig/containerd.js';
import { context, startDockerd } from '../../rig/dockerd.js';
import { engines } from '../../rig/engines.js';
import { startFaults } from '../../rig/faults.js';
import { image, index } from '../../rig/images.js';
import { addNames } from '../../rig/network.js';
import { testPki } from '../../rig/pki.js';
import { attempt, file, folder } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';
import { ALICE, BOB, startRegistry } from '../../rig/registry.js';
import { answered, expectWarnings } from '../../rig/warnings.js';

// Some of the work is meant to fail, some upstreams are faulty, and cosign's public trust root is out of reach.
expectWarnings(
  t,
  answered(404),
  answered(412),
  answered(429),
  answered(502),
  answered(401),
  answered(405),
  'partial-list',
);

const HOST = 'up.registry.test';
addNames('127.0.0.1', HOST);
const { ca } = await testPki();
const [app, multi] = [await image(), index([await image(), await image([10], { architecture: 'arm64' })])];
const proxy = await startProxy(t, {
  registries: { [`${HOST}:*`]: { caFile: ca.certFile, credentials: 'none' } },
});
const keys = folder();
await tools(undefined, { env: { COSIGN_PASSWORD: '' } }).cosign(
  'generate-key-pair',
  '--output-key-prefix',
  join(keys, 'cosign'),
);
const artifact = file('an artifact');
const signingConfig = file(
  '{"mediaType":"application/vnd.dev.sigstore.signingconfig.v0.2+json","rekorTlogConfig":{},"tsaConfig":{}}',
);

async function clientsOf(env) {
  const [docker, node] = [await startDockerd(t, 'new', { env }), await startNode(t, 'new', { env })];
  const cliWith = (env) => ({
    attempt: (...words) => attempt(['docker', ...words], docker.cliOptions({ env })),
  });
  const config = docker.cliOptions().env.DOCKER_CONFIG;
  // A login by another tool drops the plug-in folders from config.json.
  symlinkSync(join(engines, 'new/usr/libexec/docker/cli-plugins'), join(config, 'cli-plugins'));
  const shared = {
    ...env,
    COSIGN_PASSWORD: '',
    DOCKER_CONFIG: config,
    REGISTRY_AUTH_FILE: join(config, 'config.json'),
  };
  return {
    ...tools(undefined, { env: shared }),
    node,
    daemon: docker,
    docker: cliWith(env),
    // BuildKit has the CLI fetch its tokens, and a user's shell often has no proxy variable.
    'docker-without-proxy': cliWith({ SSL_CERT_FILE: ca.certFile }),
  };
}
const sides = [
  await clientsOf({ SSL_CERT_FILE: ca.certFile }),
  await clientsOf({ SSL_CERT_FILE: proxy.caFile, HTTPS_PROXY: proxy.url }),
];

/** Each is a client and its arguments, where `R` is the repository and `H` its host. */
const READS = [
  'containerd R:1',
  'containerd R:multi',
  'containerd R:none',
  `containerd R@${app.digest}`,
  'docker pull R:1',
  'docker pull R:none',
  'podman pull R:multi',
  'skopeo inspect --no-tags --format {{.Digest}} docker://R:1',
  'crane digest R:1',
  'crane digest R:none',
  'crane validate --remote R:1',
  'crane ls R',
  'oras resolve R:multi',
];
const LOGINS = [
  'docker-without-proxy login',
  'podman login',
  'skopeo login',
  'oras login',
  'cosign login',
].flatMap((command) =>
  ['wrong', BOB.password].map((password) => `${command} -u ${BOB.username} -p ${password} H`),
);
const SEARCHES = ['docker search H/team', 'podman search H/team', 'crane catalog H'];
const BUILD = `docker-without-proxy buildx build -q ${context('built')}`;
const BUILDS = [
  `${BUILD} --push -t R:built`,
  `${BUILD} --cache-to type=registry,ref=R:built-cache`,
  `${BUILD} --cache-from type=registry,ref=R:built-cache`,
];
const WRITES = [
  'docker tag R:1 R:docker',
  'docker push R:docker',
  'docker buildx imagetools create -t R:buildx R:multi',
  'podman push R:multi R:podman',
  'skopeo copy --all docker://R:multi docker://R-copy:skopeo',
  'crane tag R:1 crane',
  'crane copy R:multi R-copy:crane',
  'crane copy --no-clobber R:1 R:multi',
  'oras tag R:1 oras',
  `oras attach --artifact-type application/x.test --disable-path-validation --annotation org.opencontainers.image.created=2026-01-01T00:00:00Z R:1 ${artifact}`,
  'oras discover --format json R:1',
  'oras cp -r R:1 R-copy:oras',
  `cosign verify --key ${keys}/cosign.pub --insecure-ignore-tlog R:multi`,
  `cosign sign --key ${keys}/cosign.key --signing-config ${signingConfig} -y R@${multi.digest}`,
  `cosign verify --key ${keys}/cosign.pub --insecure-ignore-tlog R:multi`,
  'skopeo list-tags docker://R-copy',
  `crane delete R@${app.digest}`,
  `crane manifest R@${app.digest}`,
  'containerd R:crane',
];

const errors = (status, message) => (request, response) =>
  response
    .writeHead(status, { 'content-type': 'application/json' })
    .end(JSON.stringify({ errors: [{ code: 'DENIED', message }] }));

/** Each makes a fault, and is called once for the direct registry and once for the proxied one. */
const FAULTY = {
  'has no HEAD for manifests': () => [
    /^HEAD .*manifests/,
    (request, response) => response.writeHead(405).end(),
  ],
  'blocks by policy': () => [/manifests/, errors(412, 'blocked')],
  'is behind a portal': () => [
    /./,
    (request, response) => response.writeHead(403, { 'content-type': 'text/html' }).end('<p>Sign in'),
  ],
  'redirects everything': () => [
    /^(GET|HEAD) .*(manifests|blobs)[^?]*$/,
    (request, response) => response.writeHead(307, { location: `${request.url}?moved` }).end(),
  ],
  'limits every other request': (count = 0) => [
    /manifests/,
    (request, response, pass) => (count++ % 2 ? pass() : errors(429, 'later')(request, response)),
  ],
};

/** The intended differences, which docs/how-it-works.md names too: the proxy gets through where a client gives up. */
const PROXY_DOES_BETTER = {
  'has no HEAD for manifests': 'it asks by GET',
  'limits every other request': 'it retries',
};

/**
 * How many times the client's requests the proxy may send, which docs/how-it-works.md names too. It repeats a refused
 * HEAD as a GET, to read the reason. What a portal sees does not reach upstream.
 */
const PROXY_ASKS_MORE = { 'blocks by policy': 2, 'is behind a portal': Infinity };
/** A token and a request with no login, before the first client of a private repository is asked for its own. */
const ANONYMOUS_TRY = 2;

/**
 * containerd's pusher checks all blobs at once, and those checks that start before the first challenge has arrived have
 * no login. Their number varies from run to run, so together they count as one. A repeated one counts again.
 */
function countOf(requests, line, auth) {
  if (!auth || !/^docker push|--push/.test(line)) return requests.length;
  const early = new Set(requests.filter((request) => /^HEAD \S+\/blobs\/\S+$/.test(request)));
  return requests.length - early.size + Math.min(early.size, 1);
}

async function outcomeOf(clients, line, { repository, port }, login) {
  const [client, ...words] = line
    .replace(/(?<= |\/\/|=)R\b/g, `H/${repository}`)
    .replace(/(?<= |\/\/|=)H\b/g, `${HOST}:${port}`)
    .split(' ');
  const { code, stdout, stderr } =
    client === 'containerd'
      ? await clients.node.pull(words[0], login).then(
          (answer) => ({ code: 0, stdout: answer.toString() }),
          () => ({ code: 1, stdout: '' }),
        )
      : await clients[client].attempt(...words);
  // A signature or a build is new each time, and progress lines come in any order.
  if (code !== 0 && process.env.RIG_VERBOSE) console.error(line, stderr);
  const digests =
    code === 0 && !/^cosign sign| buildx build /.test(line)
      ? [...new Set(stdout.match(/sha256:[0-9a-f]{64}/g))].sort()
      : [];
  return {
    code,
    digests,
    listed: / (ls|list-tags|search|catalog) /.test(line)
      ? stdout
          .replaceAll(port, '')
          .split(/[\s,]+/)
          .sort()
      : undefined,
  };
}

/** Every tag that the registry holds, with its digest. */
function holdings({ storage }) {
  const root = join(storage, 'docker/registry/v2/repositories');
  const links = readdirSync(root, { recursive: true })
    .filter((path) => path.endsWith('current/link'))
    .sort();
  return links.map((path) =>
    path.includes(`sha256-${multi.digest.slice(7)}`) || path.includes('/built')
      ? path
      : `${path} ${readFileSync(join(root, path))}`,
  );
}

const requestsAt = ({ front, registry }) => [
  ...front.requests
    .splice(0)
    .map(
      ({ line, headers }) =>
        `${line.replace(/[\da-f]{60}|\?.*/g, '')}${headers.authorization ? ' with a login' : ''}`,
    ),
  ...(registry.tokens?.requests.splice(0) ?? []).map(({ username, scopes }) => `token ${username} ${scopes}`),
];

/** Gives both daemons a build under each name that the work reads or writes. */
async function nameBuild(places) {
  const tags = [':1', ':crane', ':oras', ':buildx', ':podman', '-copy:crane', '-copy:skopeo', '-copy:oras'];
  await Promise.all(
    places.flatMap(({ port, repository }, side) =>
      tags.map((tag) => sides[side].daemon('tag', 'mine:1', `${HOST}:${port}/${repository}${tag}`)),
    ),
  );
}
/** With a local build, these get it and not upstream's image. That is what the proxy is for. */
const PULLS_A_BUILD = /^(containerd|skopeo inspect) .*R:(1|crane)$/;

let repositories = 0;
async function compare(t, work, { auth, fault, doesBetter, build, cost = 1 }) {
  const repository = `team/app${repositories++}`;
  const places = await Promise.all(
    sides.map(async (clients) => {
      const registry = await startRegistry(t, { auth, tls: true, realmHost: HOST });
      const front = await startFaults(t, registry.url, { tls: true });
      await Promise.all([registry.put(`${repository}:1`, app), registry.put(`${repository}:multi`, multi)]);
      if (auth)
        await clients.crane(
          'auth',
          'login',
          '-u',
          ALICE.username,
          '-p',
          ALICE.password,
          `${HOST}:${front.port}`,
        );
      if (fault) front.on(...fault());
      return { registry, front, repository, port: front.port };
    }),
  );
  if (build) await nameBuild(places);
  places.forEach(requestsAt);

  const failed = [];
  const totals = [0, 0];
  for (const line of work) {
    const [direct, proxied] = await Promise.all(
      sides.map((clients, side) => outcomeOf(clients, line, places[side], auth && ALICE)),
    );
    if (direct.code !== 0) failed.push(line);
    if (doesBetter && direct.code !== 0 && proxied.code === 0)
      t.pass(`${line}: only through the proxy, since ${doesBetter}`);
    else if (build && PULLS_A_BUILD.test(line))
      t.ok(
        proxied.digests.some((digest) => build.includes(digest)),
        `${line} gets the build`,
      );
    else t.same(proxied, direct, line);
    if (build && line === 'docker pull R:1') await nameBuild(places);

    const requests = places.map(requestsAt);
    requests.forEach(({ length }, side) => (totals[side] += length));
    const counts = requests.map((each) => countOf(each, line, auth));
    const isFirstToAsk = totals[1] === requests[1].length;
    const extra = auth === 'bearer' && isFirstToAsk ? ANONYMOUS_TRY : 0;
    if (!doesBetter)
      t.ok(counts[1] <= counts[0] * cost + extra, `${line} costs upstream no more`, {
        direct: requests[0].join(', '),
        proxied: requests[1].join(', '),
      });
  }
  t.comment(`upstream saw ${totals[0]} requests directly, and ${totals[1]} through the proxy`);
  t.same(...places.map(({ registry }) => holdings(registry)), 'upstream holds the same afterwards');
  return failed;
}

const MEANT_TO_FAIL = [
  ...READS.filter((line) => line.endsWith(':none')),
  WRITES[7],
  WRITES[12],
  ...WRITES.slice(-2),
];
for (const auth of [undefined, 'basic', 'bearer']) {
  await t.test(`an upstream with ${auth ?? 'no'} logins`, async (t) => {
    const failed = await compare(t, [...READS, ...WRITES, ...BUILDS, ...SEARCHES, ...(auth ? LOGINS : [])], {
      auth,
    });
    t.same(
      failed.filter((line) => !SEARCHES.includes(line) && !line.includes('-p wrong')),
      MEANT_TO_FAIL,
      'all else works directly, so the comparison means something',
    );
  });
}

for (const [name, fault] of Object.entries(FAULTY)) {
  await t.test(`an upstream that ${name}`, (t) =>
    compare(t, READS, { fault, doesBetter: PROXY_DOES_BETTER[name], cost: PROXY_ASKS_MORE[name] }),
  );
}

await t.test('with a local build of the same names', async (t) => {
  const [direct, proxied] = sides.map(({ daemon }) => daemon);
  const archive = join(folder(), 'mine.tar');
  // A layer shared with an earlier push would be mounted, at the cost of a token, and only one daemon may know of it.
  await proxied.build('mine:1', 'mine', { files: { Dockerfile: 'FROM scratch\nCOPY mark /mine\n' } });
  await proxied('save', '-o', archive, 'mine:1');
  await direct('load', '-i', archive);
  await proxy.restart({ docker: { host: proxied.host } });
  await proxied('tag', 'mine:1', `${HOST}:1/mine:1`);
  const { digest, json } = await proxy.manifest(`${HOST}:1/mine:1`);
  const own = json.manifests
    ? (await proxy.manifest(`${HOST}:1/mine@${json.manifests[0].digest}`)).json
    : json;
  const config = own.config.digest;
  await compare(t, [...READS, ...WRITES, ...BUILDS], { auth: 'bearer', build: [digest, config] });
  await proxy.stop();
});
