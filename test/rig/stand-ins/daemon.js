// Stands in for dockerd, in this process. daemon/contract.js holds it and the real daemons to the same answers.
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';
import { gunzipSync } from 'node:zlib';
import { ask, basic } from '../http.js';
import { content, digestOf, layerOf, MANIFEST, tar } from '../images.js';
import { testPki } from '../pki.js';
import { dockerHostOf, listen, socketPath } from '../processes.js';
import { EngineError, ImageStore } from './image-store.js';

/** The classic builder gives a build the image of its last step but one as its parent. */
const LAST_STEP = digestOf('a step');

/** A client for the repository of an image's name. It shows its login once it is challenged. */
function registryOf(name, login, urls) {
  const [, host, path, tag] = /^([^/]+)\/(.+):([^:]+)$/.exec(name);
  const base = `${urls[host] ?? `http://${host}`}/v2/${path}/`;
  let authorization;
  async function send(target, options = {}) {
    const headers = {
      'user-agent': 'docker/20.10.24',
      accept: MANIFEST,
      ...(authorization && { authorization }),
      ...options.headers,
    };
    const answer = await ask(new URL(target, base).href, {
      ca: (await testPki()).ca.cert,
      ...options,
      headers,
    });
    if (answer.status === 401 && login?.password && !authorization)
      return ((authorization = basic(login)), send(target, options));
    if (answer.status < 300 || (options.method === 'HEAD' && answer.status === 404)) return answer;
    throw new EngineError(500, `${host} answered ${answer.status}: ${answer.text}`);
  }
  return { send, tag };
}

async function push(store, name, { send, tag }) {
  const image = store.find(name);
  for (const { digest, bytes } of [...image.layers, image.config]) {
    if ((await send(`blobs/${digest}`, { method: 'HEAD' })).status === 200) continue;
    const { location } = (await send('blobs/uploads/', { method: 'POST' })).headers;
    await send(`${location}${location.includes('?') ? '&' : '?'}digest=${digest}`, {
      method: 'PUT',
      body: bytes,
    });
  }
  const layers = image.layers.map(({ descriptor }) => descriptor);
  const { bytes, digest } = content(MANIFEST, {
    schemaVersion: 2,
    mediaType: MANIFEST,
    config: image.config.descriptor,
    layers,
  });
  await send(`manifests/${tag}`, { method: 'PUT', body: bytes, headers: { 'content-type': MANIFEST } });
  store.link(image, name, digest);
  return { status: `${tag}: digest: ${digest} size: ${bytes.length}` };
}

async function pull(store, name, { send, tag }) {
  const { json, digest } = await send(`manifests/${tag}`);
  const fetch = async ({ mediaType, digest }) => content(mediaType, (await send(`blobs/${digest}`)).body);
  const layers = (await Promise.all(json.layers.map(fetch))).map((layer) => ({
    ...layer,
    diffId: digestOf(gunzipSync(layer.bytes)),
  }));
  store.link(store.add(await fetch(json.config), layers), name, digest);
  store.report('pull', name, name.replace(/:[^:]+$/, ''));
}

const archiveOf = ({ id, config, layers }) =>
  tar([
    ...layers.map(({ bytes }, index) => [{ name: `${index}/layer.tar` }, gunzipSync(bytes)]),
    [{ name: `${id.slice(7)}.json` }, config.bytes],
  ]);

/** The calls of the Engine API that the proxy makes of a daemon on its own machine. Each gives its answer's body. */
function routesOf(store, urls) {
  const registry = (name, { headers }) =>
    registryOf(name, JSON.parse(Buffer.from(headers['x-registry-auth'] ?? 'e30', 'base64')), urls);
  return {
    'GET /_ping': () => Buffer.from('OK'),
    'GET /version': () => ({ Version: '20.10.24', Os: 'linux', Arch: 'amd64' }),
    'GET /info': () => ({ ID: 'stand-in', SystemTime: new Date() }),
    'GET /(?:networks|containers/json)': () => [],
    'GET /images/json': ({ query }) => store.list(JSON.parse(query.filters ?? '{}').reference),
    'GET /images/(.+)/json': ({ name }) => store.inspect(name),
    'GET /images/(.+)/history': ({ name }) => [{ Id: store.find(name).id }],
    'GET /images/(.+)/get': ({ name }) => archiveOf(store.find(name)),
    'POST /images/(.+)/tag': ({ name, query }) => store.tag(name, `${query.repo}:${query.tag}`),
    'DELETE /images/(.+)': ({ name }) => store.remove(name),
    'POST /images/(.+)/push': ({ name, query, request }) =>
      push(store, `${name}:${query.tag}`, registry(`${name}:${query.tag}`, request)).catch(({ message }) => ({
        errorDetail: { message },
      })),
    'GET /distribution/(.+)/json': async ({ name, request }) => {
      const { send, tag } = registry(name, request);
      return { Descriptor: { digest: (await send(`manifests/${tag}`)).digest } };
    },
    // A container is only ever made to be committed, so its image's id serves as its own.
    'POST /containers/create': async ({ request }) => ({ Id: store.find((await json(request)).Image).id }),
    'POST /commit': ({ query }) => ({
      Id: store.create(store.find(query.container).layers, query.container).id,
    }),
    'DELETE /containers/.+': () => {},
    'GET /events': ({ query, response }) => {
      if (query.until) return Buffer.from(store.events.map((event) => `${JSON.stringify(event)}\n`).join(''));
      const send = (event) => response.write(`${JSON.stringify(event)}\n`);
      store.on('event', send);
      response.flushHeaders();
      return new Promise(() => response.on('close', () => store.off('event', send)));
    },
  };
}

/**
 * As `startDockerd`, with the commands `tag`, `rmi` and `pull`. It reaches a registry by plain HTTP, unless `urls` has
 * another URL for its host.
 */
export async function startDaemonStandIn(t, { urls = {} } = {}) {
  const [store, socket] = [new ImageStore(), socketPath()];
  const routes = Object.entries(routesOf(store, urls));
  const server = createServer(async (request, response) => {
    const { pathname, searchParams } = new URL(request.url, 'http://docker');
    try {
      const line = `${request.method} ${decodeURIComponent(pathname)}`;
      const [pattern, route] = routes.find(([pattern]) => line.match(`^${pattern}$`)) ?? [];
      if (!route) throw new EngineError(404, 'page not found');
      const body = await route({
        name: line.match(`^${pattern}$`)[1],
        query: Object.fromEntries(searchParams),
        request,
        response,
      });
      response.end(Buffer.isBuffer(body) ? body : `${JSON.stringify(body ?? {})}\n`);
    } catch ({ status = 500, message }) {
      response.writeHead(status).end(JSON.stringify({ message }));
    }
  });
  server.keepAliveTimeout = 0;

  const commands = {
    tag: (source, name) => store.tag(source, name),
    rmi: (...names) => names.forEach((name) => store.remove(name)),
    pull: (name) => pull(store, name, registryOf(name, undefined, urls)),
  };
  const docker = Object.assign(async (command, ...words) => commands[command](...words), {
    socket,
    host: dockerHostOf(socket),
    id: async (name) => store.find(name).id,
    topLayer: async (name) => store.find(name).layers.at(-1).diffId,
    listing: async () =>
      store
        .list()
        .map(({ Id }) => `${store.namesOf({ id: Id }).sort()} ${Id}`)
        .sort(),
    /** Its layers are a base that all builds share, one for each of `files`, and one with the mark. */
    async build(name, mark, { files = {} } = {}) {
      const parts = [['base', 'base'], ...Object.entries(files), ['mark', mark]];
      const { id } = store.create(
        await Promise.all(parts.map(([path, bytes]) => layerOf(path, bytes))),
        LAST_STEP,
      );
      store.tag(id, name);
      return id;
    },
    async load(name, { config, layers }) {
      store.load(store.add(config, layers), name);
    },
    start: () => listen(t, server, socket, null),
    async stop() {
      server.shut();
      store.events = [];
    },
  });
  await docker.start();
  return docker;
}
