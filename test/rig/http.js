import { once } from 'node:events';
import { request as requestHttp } from 'node:http';
import { connect, isIP } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { connect as connectTls, createSecureContext } from 'node:tls';
import { isTestFile } from './engines.js';

export const basic = ({ username, password }) =>
  `Basic ${Buffer.from(`${username}:${password}`).toString('base64')}`;

/** A full handshake costs more than most requests, so a test's connections to one server share a TLS session. */
const sessions = new Map();

async function secure(socket, { hostname, server, ca, options }) {
  const key = `${server} ${ca}`;
  const shared =
    options || !isTestFile
      ? { ca, ...options }
      : (sessions.get(key) ?? sessions.set(key, { secureContext: createSecureContext({ ca }) }).get(key));
  const tls = connectTls({
    socket,
    host: hostname,
    servername: isIP(hostname) ? undefined : hostname,
    ...shared,
  });
  await once(
    tls.on('session', (session) => (shared.session = session)),
    'secureConnect',
  );
  return tls;
}

/** Sends CONNECT. Returns the proxy's response and the socket. */
export async function tunnel(port, target, { login, ...options } = {}) {
  const headers = login ? { 'proxy-authorization': basic(login) } : {};
  const request = requestHttp({
    host: '127.0.0.1',
    port,
    method: 'CONNECT',
    path: target,
    headers,
    agent: false,
    ...options,
  });
  const [response, socket, head] = await once(request.end(), 'connect');
  socket.on('error', () => {}).unshift(head);
  return { status: response.statusCode, reason: response.statusMessage, headers: response.headers, socket };
}

/** One request on a connection of its own, through a proxy's port if `via` is given. Resolves with the headers. */
export async function open(
  address,
  { via, login, ca, tls, method = 'GET', headers = {}, body, signal, path, localAddress } = {},
) {
  const url = new URL(address);
  const hostname = url.hostname.replace(/[[\]]/g, '');
  const port = url.port || (url.protocol === 'https:' ? 443 : 80);
  const options = {
    method,
    path: path ?? url.pathname + url.search,
    headers: { host: url.host, ...headers },
    signal,
  };
  let socket;
  if (via && url.protocol === 'https:') {
    const answer = await tunnel(via, `${url.hostname}:${port}`, { login, localAddress });
    if (answer.status !== 200) return { ...answer, response: answer.socket };
    socket = answer.socket;
  } else if (via) {
    socket = connect({ port: via, host: '127.0.0.1', localAddress });
    options.path = address;
    if (login) options.headers['proxy-authorization'] = basic(login);
  } else socket = connect({ port, host: hostname, localAddress });
  if (url.protocol === 'https:')
    socket = await secure(socket, { hostname, server: `${via} ${url.host}`, ca, options: tls });
  const request = requestHttp({ ...options, createConnection: () => socket });
  if (body?.pipe) body.pipe(request);
  else request.end(body);
  const [response] = await once(
    request.on('error', () => {}),
    'response',
  );
  return { status: response.statusCode, reason: response.statusMessage, headers: response.headers, response };
}

/** As `open`, with the whole body. */
export async function ask(address, options) {
  const { response, ...answer } = await open(address, options);
  const body = await buffer(response);
  let json;
  try {
    json = JSON.parse(body);
  } catch {
    // Not every answer is JSON.
  }
  const { 'x-autoregistry-source': source, 'docker-content-digest': digest } = answer.headers;
  return {
    ...answer,
    body,
    text: body.length < 1e6 ? body.toString() : '',
    json,
    source,
    digest,
    code: json?.errors?.[0]?.code,
  };
}
