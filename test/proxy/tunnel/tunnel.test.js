import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import { connect, createServer as createTcpServer } from 'node:net';
import { buffer, text } from 'node:stream/consumers';
import t from 'tap';
import { ask, tunnel } from '../../rig/http.js';
import { certificate, testPki } from '../../rig/pki.js';
import { freePort, listen, sleep } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';
import { answered, expectWarnings } from '../../rig/warnings.js';

const settings = { registries: { 'dev.registry.test': { upstream: 'none' } } };
const proxy = await startProxy(t, settings);
const echo = await listen(
  t,
  createTcpServer((socket) => socket.pipe(socket)),
);

await t.test('a tunnel carries bytes untouched, up to a half close', async (t) => {
  const { status, socket } = await tunnel(proxy.port, `127.0.0.1:${echo}`);
  const sent = randomBytes(5_000_000);
  t.equal(status, 200);
  t.ok((await buffer(socket.end(sent))).equals(sent));
});

await t.test('mutual TLS passes through', async (t) => {
  const { ca, server } = await testPki();
  const client = await certificate({ subject: '/CN=the client', issuer: ca });
  const options = { ...server, ca: ca.cert, requestCert: true, rejectUnauthorized: true };
  const port = await listen(
    t,
    createTlsServer(options, ({ socket }, response) => response.end(socket.getPeerCertificate().subject.CN)),
  );
  const answer = await ask(`https://localhost:${port}/`, {
    via: proxy.port,
    ca: ca.cert,
    tls: { cert: client.cert, key: client.key },
  });
  t.equal(answer.text, 'the client');
});

await t.test('plain HTTP is forwarded with its method, headers, body and status', async (t) => {
  const port = await listen(
    t,
    createServer(async (request, response) => {
      const { method, url, headers } = request;
      response
        .writeHead(418, { 'set-cookie': ['a=1', 'b=2'] })
        .end(JSON.stringify({ method, url, headers, body: await text(request) }));
    }),
  );
  const headers = { authorization: 'Bearer mine', 'proxy-authorization': 'Negotiate xyz' };
  const answer = await proxy.ask(`http://127.0.0.1:${port}/v2/a?b=c`, {
    method: 'PUT',
    headers,
    body: 'hello',
  });
  t.match(answer, { status: 418, headers: { 'set-cookie': ['a=1', 'b=2'] } });
  t.match(answer.json, {
    method: 'PUT',
    url: '/v2/a?b=c',
    body: 'hello',
    headers: { authorization: 'Bearer mine' },
  });
  t.notOk(answer.json.headers['proxy-authorization']);
});

await t.test('a WebSocket upgrade works over plain HTTP', async (t) => {
  const server = createServer().on('upgrade', (request, socket) => {
    socket.write(
      `HTTP/1.1 101 Switching Protocols\r\nUpgrade: ${request.headers.upgrade}\r\nX-Path: ${request.url}\r\n\r\n`,
    );
    socket.pipe(socket);
  });
  const port = await listen(t, server);
  const socket = connect(proxy.port, '127.0.0.1');
  socket.write(
    `GET http://127.0.0.1:${port}/chat?x=1 HTTP/1.1\r\nHost: 127.0.0.1\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n`,
  );
  t.match(String(await once(socket, 'data')), /^HTTP\/1.1 101 .*Upgrade: websocket\r\nX-Path: \/chat\?x=1/s);
  t.equal(await text(socket.end('frame')), 'frame');
});

await t.test('an offer of HTTP/2 to the port itself is passed over', async (t) => {
  t.match(await proxy.direct('/healthz', { headers: { connection: 'Upgrade', upgrade: 'h2c' } }), {
    status: 200,
    text: 'ok\n',
  });
});

await t.test('a target that refuses, or is no target, is explained', async (t) => {
  expectWarnings(t, answered(502), answered(400));
  const closed = await freePort();
  t.match(await tunnel(proxy.port, `127.0.0.1:${closed}`), {
    status: 502,
    reason: /cannot reach 127.0.0.1:\d+: .*ECONNREFUSED/,
  });
  t.match(await tunnel(proxy.port, `localhost:${closed}`), { status: 502, reason: /ECONNREFUSED/ });
  for (const target of ['nothing', 'user@127.0.0.1:80', '127.0.0.1:99999'])
    t.equal((await tunnel(proxy.port, target)).status, 400, target);
});

await t.test('the port answers to its own names only', async (t) => {
  expectWarnings(t, answered(403));
  const statusFor = async (host) => (await proxy.direct('/ca.crt', { headers: { host } })).status;
  for (const host of ['localhost:1', '10.1.2.3', '[::1]:3128', 'HOST.k3d.internal:3128', 'dev.registry.test'])
    t.equal(await statusFor(host), 200, host);
  for (const host of ['rebound.example', 'localhost.example', '127.0.0.1.example', 'a"b'])
    t.equal(await statusFor(host), 403, host);
  t.equal((await proxy.direct('/ca.crt')).text, proxy.ca);
});

await t.test('oversized headers and garbage each end the connection', async (t) => {
  t.equal((await proxy.direct('/healthz', { headers: { big: 'x'.repeat(40_000) } })).status, 200);
  t.equal((await proxy.direct('/healthz', { headers: { big: 'x'.repeat(70_000) } })).status, 431);
  t.equal(
    (await proxy.ask('https://dev.registry.test/v2/', { headers: { big: 'x'.repeat(70_000) } })).status,
    431,
  );
  t.match(await text(connect(proxy.port, '127.0.0.1').end('\x16\x03garbage')), /^HTTP\/1.1 400/);
});

await t.test('silence ends a connection, but a tunnel that idles past those limits stays open', async (t) => {
  const timeouts = { handshake: 1000, requestHeaders: 1000, keepAlive: 1000, stalledTransfer: 1500 };
  const proxy = await startProxy(t, settings, { timeouts });
  const idle = await tunnel(proxy.port, `127.0.0.1:${echo}`);
  const pastAllLimits = sleep(2500);
  const [silent, noHandshake] = [
    connect(proxy.port, '127.0.0.1'),
    (await tunnel(proxy.port, 'dev.registry.test:443')).socket,
  ];
  t.equal(await text(noHandshake), '');
  t.match(await text(silent), /^HTTP\/1.1 408/);
  await pastAllLimits;
  t.equal(await text(idle.socket.end('still here')), 'still here');
});
