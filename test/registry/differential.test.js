// The same work, done directly and through the proxy, on two registries that start out alike.
import '../rig/isolate.js';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { tools } from '../rig/clients.js';
import { startNode } from '../rig/containerd.js';
import { startDockerd } from '../rig/dockerd.js';
import { startFaults } from '../rig/faults.js';
import { image, index } from '../rig/images.js';
import { addNames } from '../rig/network.js';
import { testPki } from '../rig/pki.js';
import { attempt, file, folder } from '../rig/processes.js';
import { startProxy } from '../rig/proxy.js';
import { ALICE, startRegistry } from '../rig/registry.js';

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
  const config = join(docker.cliOptions().env.DOCKER_CONFIG);
  const shared = {
    ...env,
    COSIGN_PASSWORD: '',
    DOCKER_CONFIG: config,
    REGISTRY_AUTH_FILE: join(config, 'config.json'),
  };
  return {
    ...tools(undefined, { env: shared }),
    node,
    docker: { attempt: (...words) => attempt(['docker', ...words], docker.cliOptions({ env })) },
  };
}
const sides = [
  await clientsOf({ SSL_CERT_FILE: ca.certFile }),
  await clientsOf({ SSL_CERT_FILE: proxy.caFile, HTTPS_PROXY: proxy.url }),
];

/** Each is a client and its arguments, where `R` is the repository. */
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

async function outcomeOf(clients, line, { repository, port }, login) {
  const [client, ...words] = line.replace(/\bR\b/g, `${HOST}:${port}/${repository}`).split(' ');
  const { code, stdout } =
    client === 'containerd'
      ? await clients.node.pull(words[0], login).then(
          (answer) => ({ code: 0, stdout: answer.toString() }),
          () => ({ code: 1, stdout: '' }),
        )
      : await clients[client].attempt(...words);
  // A signature is new each time, and progress lines come in any order.
  const digests =
    code === 0 && !line.startsWith('cosign sign')
      ? [...new Set(stdout.match(/sha256:[0-9a-f]{64}/g))].sort()
      : [];
  return {
    code,
    digests,
    listed: / (ls|list-tags) /.test(line)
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
    path.includes(multi.digest.slice(7)) && path.includes('sha256-')
      ? path
      : `${path} ${readFileSync(join(root, path))}`,
  );
}

let repositories = 0;
async function compare(t, work, { auth, fault, doesBetter }) {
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
      return { registry, repository, port: front.port };
    }),
  );
  const failed = [];
  for (const line of work) {
    const [direct, proxied] = await Promise.all(
      sides.map((clients, side) => outcomeOf(clients, line, places[side], auth && ALICE)),
    );
    if (direct.code !== 0) failed.push(line);
    if (doesBetter && direct.code !== 0 && proxied.code === 0)
      t.pass(`${line}: only through the proxy, since ${doesBetter}`);
    else t.same(proxied, direct, line);
  }
  t.same(...places.map(({ registry }) => holdings(registry)), 'upstream holds the same afterwards');
  return failed;
}

for (const auth of [undefined, 'basic', 'bearer']) {
  await t.test(`an upstream with ${auth ?? 'no'} logins`, async (t) => {
    const failed = await compare(t, [...READS, ...WRITES], { auth });
    const meantToFail = [
      ...READS.filter((line) => line.endsWith(':none')),
      WRITES[7],
      WRITES[12],
      ...WRITES.slice(-2),
    ];
    t.same(failed, meantToFail, 'all else works directly, so the comparison means something');
  });
}

for (const [name, fault] of Object.entries(FAULTY)) {
  await t.test(`an upstream that ${name}`, (t) =>
    compare(t, READS, { fault, doesBetter: PROXY_DOES_BETTER[name] }),
  );
}
