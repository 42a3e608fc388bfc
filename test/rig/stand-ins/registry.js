// Stands in for docker-registry, in this process. upstream/registry-contract.js holds the two to the same answers.
import { randomUUID, verify } from 'node:crypto';
import { createServer } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import { buffer } from 'node:stream/consumers';
import { basic } from '../http.js';
import { digestOf } from '../images.js';
import { testPki } from '../pki.js';
import { freePort, listen } from '../processes.js';
import { ALICE, BOB, registryAt, tokenServiceFor } from '../registry.js';

const json = (status, value, headers) => [
  status,
  { 'content-type': 'application/json', ...headers },
  JSON.stringify(value),
];
const error = (status, code, message, headers) => json(status, { errors: [{ code, message }] }, headers);

/** Gives a 401, unless the request may do this. */
function challenge({ method, headers: { authorization = '' } }, path, { auth, tokens, realm }) {
  const refusal = (text) =>
    error(401, 'UNAUTHORIZED', 'authentication required', { 'www-authenticate': text });
  if (auth === 'basic')
    return [ALICE, BOB].map(basic).includes(authorization) ? undefined : refusal('Basic realm="test"');
  if (!auth) return undefined;
  const actions = ['GET', 'HEAD'].includes(method) ? ['pull'] : ['pull', 'push'];
  const bearer = `Bearer realm="${realm ?? tokens.realm}",service="registry"${path ? `,scope="repository:${path}:${actions}"` : ''}`;
  if (!authorization.startsWith('Bearer ')) return refusal(bearer);
  const [head, claims, signature = ''] = authorization.slice('Bearer '.length).split('.');
  if (!verify('sha256', Buffer.from(`${head}.${claims}`), tokens.cert, Buffer.from(signature, 'base64url')))
    return refusal(`${bearer},error="invalid_token"`);
  const granted =
    JSON.parse(Buffer.from(claims, 'base64url')).access.find(({ name }) => name === path)?.actions ?? [];
  return !path || actions.every((action) => granted.includes(action))
    ? undefined
    : refusal(`${bearer},error="insufficient_scope"`);
}

class Repository {
  blobs = new Map();
  manifests = new Map();
  tags = new Map();
  uploads = new Map();

  constructor(path) {
    this.path = path;
  }

  manifest({ method, headers }, reference, body) {
    if (method === 'PUT') {
      const digest = digestOf(body);
      this.manifests.set(digest, { bytes: body, type: headers['content-type'] });
      if (reference !== digest) this.tags.set(reference, digest);
      return [201, { 'docker-content-digest': digest }];
    }
    const digest = this.tags.get(reference) ?? reference;
    const found = this.manifests.get(digest);
    if (!found) return error(404, 'MANIFEST_UNKNOWN', 'manifest unknown');
    if (method !== 'DELETE')
      return [200, { 'content-type': found.type, 'docker-content-digest': digest }, found.bytes];
    if (reference !== digest)
      return error(400, 'DIGEST_INVALID', 'provided digest did not match uploaded content');
    this.manifests.delete(digest);
    for (const [tag, tagged] of this.tags) if (tagged === digest) this.tags.delete(tag);
    return [202];
  }

  blob({ headers }, digest) {
    const bytes = this.blobs.get(digest);
    if (!bytes) return error(404, 'BLOB_UNKNOWN', 'blob unknown to registry');
    const about = { 'content-type': 'application/octet-stream', 'docker-content-digest': digest };
    const [, first, last] = /^bytes=(\d*)-(\d*)$/.exec(headers.range ?? '') ?? [];
    if (first === undefined) return [200, about, bytes];
    const start = first ? Number(first) : bytes.length - Number(last);
    const part = bytes.subarray(start, first && last ? Number(last) + 1 : undefined);
    return [
      206,
      { ...about, 'content-range': `bytes ${start}-${start + part.length - 1}/${bytes.length}` },
      part,
    ];
  }

  upload({ method }, { origin, pathname, searchParams }, part) {
    const path = method === 'POST' ? `${pathname}${randomUUID()}` : pathname;
    const body = Buffer.concat([...(this.uploads.get(path) ?? []), part]);
    this.uploads.set(path, method === 'PUT' ? [] : [body]);
    if (method !== 'PUT')
      return [202, { location: origin + path, range: `0-${Math.max(0, body.length - 1)}` }];
    const digest = digestOf(body);
    if (digest !== searchParams.get('digest'))
      return error(400, 'DIGEST_INVALID', 'provided digest did not match uploaded content');
    this.blobs.set(digest, body);
    return [201, { 'docker-content-digest': digest }];
  }

  tagList() {
    return this.tags.size > 0
      ? json(200, { name: this.path, tags: [...this.tags.keys()] })
      : error(404, 'NAME_UNKNOWN', 'repository name not known to registry');
  }
}

/** As `startRegistry`. */
export async function startRegistryStandIn(t, { auth, tls = Boolean(auth), realm } = {}) {
  const [tokens, port] = [await tokenServiceFor(t, auth), await freePort()];
  const [repositories, requests] = [new Map(), []];

  function answer(request, body) {
    const url = new URL(request.url, `${tls ? 'https' : 'http'}://${request.headers.host}`);
    const [, path, kind, reference] =
      /^\/v2\/(.+?)\/(manifests|blobs\/uploads|blobs|tags)\/([^/]*)$/.exec(url.pathname) ?? [];
    if (!path && url.pathname !== '/v2/')
      return [404, { 'content-type': 'text/plain' }, '404 page not found\n'];
    const refusal = challenge(request, path, { auth, tokens, realm });
    if (refusal || !path) return refusal ?? json(200, {});
    const repository = repositories.get(path) ?? repositories.set(path, new Repository(path)).get(path);
    if (kind === 'manifests') return repository.manifest(request, reference, body);
    if (kind === 'blobs') return repository.blob(request, reference);
    return kind === 'tags' ? repository.tagList() : repository.upload(request, url, body);
  }

  async function handle(request, response) {
    requests.push(`${request.method} ${request.url}`);
    const sent = await buffer(request).catch(() => undefined);
    if (!sent) return;
    const [status, headers, body = ''] = answer(request, sent);
    const common = {
      'docker-distribution-api-version': 'registry/2.0',
      'content-length': Buffer.byteLength(body),
    };
    response.writeHead(status, { ...common, ...headers }).end(body);
  }

  const server = tls ? createTlsServer((await testPki()).server, handle) : createServer(handle);
  server.keepAliveTimeout = 0;
  const registry = Object.assign(await registryAt(port, tls, tokens), {
    start: () => listen(t, server, port),
    stop: () => server.shut(),
    requests: async () => [...requests],
  });
  await registry.start();
  return registry;
}
