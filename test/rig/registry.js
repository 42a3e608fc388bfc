import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { hashSync } from 'bcryptjs';
import { ask, basic } from './http.js';
import { INDEX, MANIFEST, push } from './images.js';
import { testPki } from './pki.js';
import { accepts, file, folder, freePort, run, start, waitFor } from './processes.js';
import { startTokenService } from './token-service.js';

export const ALICE = { username: 'alice', password: 'wonder:land é' };
export const BOB = { username: 'bob', password: 'builder' };
export const ACCEPT = [
  MANIFEST,
  INDEX,
  'application/vnd.docker.distribution.manifest.v2+json',
  'application/vnd.docker.distribution.manifest.list.v2+json',
].join();

export const htpasswd = (logins, cost = 4) =>
  logins.map(({ username, password }) => `${username}:${hashSync(password, cost)}\n`).join('');

export const tokenServiceFor = (t, auth) =>
  auth === 'bearer' ? startTokenService(t, { alice: ALICE.password, bob: BOB.password }) : undefined;

/** What tests do with the registry at a port, whether it is real or a stand-in. */
export async function registryAt(port, tls, tokens) {
  const { ca } = await testPki();
  const url = `${tls ? 'https' : 'http'}://127.0.0.1:${port}`;
  const registry = {
    url,
    port,
    tokens,
    /** Settings that make it a proxy's upstream. */
    settings: { upstream: url, caFile: ca.certFile },
    async token(repository, login = ALICE) {
      const answer = await ask(`${tokens.realm}?scope=repository:${repository}:pull,push`, {
        ca: ca.cert,
        headers: { authorization: basic(login) },
      });
      return `Bearer ${answer.json.token}`;
    },
    /** A request as ALICE. */
    async send(path, options = {}) {
      const repository = /^\/v2\/(.+)\/(blobs|manifests|tags)\//.exec(path)?.[1];
      const authorization = tokens ? await registry.token(repository) : basic(ALICE);
      return ask(url + path, {
        ca: ca.cert,
        ...options,
        headers: { authorization, accept: ACCEPT, ...options.headers },
      });
    },
    put: async (name, image) => (await push(registry.send, name, image), image),
    digestOf: async (name) =>
      (await registry.send(`/v2/${name.replace(':', '/manifests/')}`, { method: 'HEAD' })).digest,
  };
  return registry;
}

/** Debian's docker-registry. `auth` is basic or bearer, for ALICE and BOB. */
export async function startRegistry(
  t,
  { auth, tls = Boolean(auth), port, realm, realmHost = '127.0.0.1', quiet, netns, mirrorOf } = {},
) {
  const { ca, server } = await testPki();
  const storage = folder();
  const tokens = await tokenServiceFor(t, auth);
  port ??= await freePort();
  const config = {
    version: 0.1,
    log: { level: 'error', accesslog: { disabled: Boolean(quiet) } },
    // `quiet` is for benchmarks, where it also has the descriptor cache of its stock configuration.
    storage: {
      filesystem: { rootdirectory: storage },
      delete: { enabled: true },
      cache: quiet ? { blobdescriptor: 'inmemory' } : undefined,
    },
    proxy: mirrorOf && { remoteurl: mirrorOf },
    http: {
      addr: `${netns ? '' : '127.0.0.1'}:${port}`,
      secret: 'test',
      tls: tls ? { certificate: server.certFile, key: server.keyFile } : undefined,
    },
    auth: {
      basic: { htpasswd: { realm: 'test', path: file(htpasswd([ALICE, BOB])) } },
      bearer: {
        token: {
          realm: realm ?? tokens?.realm.replace('127.0.0.1', realmHost),
          service: 'registry',
          issuer: 'test',
          rootcertbundle: tokens?.certFile,
        },
      },
    }[auth],
  };
  const configFile = file(JSON.stringify(config));

  let handle;

  const registry = Object.assign(await registryAt(port, tls, tokens), {
    storage,
    configFile,
    async start() {
      handle = start(['docker-registry', 'serve', configFile], {
        netns: netns?.netns,
        env: mirrorOf && { SSL_CERT_FILE: ca.certFile },
      });
      await waitFor(
        () => `docker-registry: ${handle.output}`,
        () => accepts(port, netns?.address ?? '127.0.0.1'),
      );
    },
    stop: () => handle.stop('SIGKILL'),
    /** Stopped, as its manual asks: its descriptor cache would go on claiming what was collected. */
    async collectGarbage() {
      await registry.stop();
      await run(['docker-registry', 'garbage-collect', '--delete-untagged', configFile]);
      await registry.start();
    },
    wipe: () => rmSync(join(storage, 'docker'), { recursive: true, force: true }),
    /** `METHOD path` of every request so far. */
    async requests() {
      const marker = `/marker-${Math.random()}`;
      await ask(registry.url + marker, { ca: ca.cert });
      await waitFor('the access log', () => handle.output.includes(marker));
      return [...handle.stdout.matchAll(/"([A-Z]+ \/v2\S+) HTTP/g)].map((match) => match[1]);
    },
  });
  await registry.start();
  t.teardown(registry.stop);
  return registry;
}
