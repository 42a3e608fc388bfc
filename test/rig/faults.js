import { createServer, request as requestHttp } from 'node:http';
import { createServer as createTlsServer, request as requestHttps } from 'node:https';
import { connect } from 'node:net';
import { testPki } from './pki.js';
import { dockerHostOf, listen, socketPath } from './processes.js';

/**
 * Stands in front of a real server and passes everything on, until a test sets `fault`:
 * a function (request, response, pass) that may answer as it likes, or call `pass()`.
 */
export async function startFaults(t, target, { tls = false, port = 0, socket } = {}) {
  const { ca, server: certificate } = await testPki();
  const front = { requests: [], fault: undefined };
  front.count = (pattern) => front.requests.filter(({ line }) => pattern.test(line)).length;

  function handle(request, response) {
    front.requests.push({ line: `${request.method} ${request.url}`, headers: request.headers });
    const pass = (change = (answer) => answer) => {
      const options = {
        method: request.method,
        path: request.url,
        headers: request.headers,
        ca: ca.cert,
        agent: false,
        servername: '',
      };
      const onward = target.startsWith('/')
        ? requestHttp({ ...options, socketPath: target })
        : (target.startsWith('https') ? requestHttps : requestHttp)(target, options);
      onward
        .on('error', () => response.destroy())
        .on('response', (answer) => {
          change(answer);
          response.writeHead(answer.statusCode, answer.headers).flushHeaders();
          answer.on('error', () => response.destroy()).pipe(response);
        });
      response.on('close', () => onward.destroy());
      request.pipe(onward);
    };
    if (front.fault) front.fault(request, response, pass);
    else pass();
  }

  const server = tls ? createTlsServer(certificate, handle) : createServer(handle);
  // `docker exec` with an input takes the connection over.
  if (socket)
    server.on('upgrade', ({ method, url, headers }, client, head) => {
      front.requests.push({ line: `${method} ${url}`, headers });
      const lines = Object.entries(headers).map(([name, value]) => `${name}: ${value}\r\n`);
      const onward = connect(target).on('error', () => client.destroy());
      onward.write(`${method} ${url} HTTP/1.1\r\n${lines.join('')}\r\n`);
      onward.write(head);
      client
        .on('close', () => onward.destroy())
        .pipe(onward)
        .pipe(client);
    });
  server.requestTimeout = server.keepAliveTimeout = 0;
  if (socket) await listen(t, server, socket, null);
  else front.port = await listen(t, server, port);
  front.url = socket ? dockerHostOf(socket) : `${tls ? 'https' : 'http'}://127.0.0.1:${front.port}`;
  front.settings = { upstream: front.url, caFile: ca.certFile };
  front.shut = server.shut;
  /** Applies a fault to the requests whose `METHOD path` matches. */
  front.on = (pattern, fault) => {
    front.fault = (request, response, pass) =>
      pattern.test(`${request.method} ${request.url}`) ? fault(request, response, pass) : pass();
  };
  front.heal = () => (front.fault = undefined);
  return front;
}

/** As `startFaults`, in front of a daemon's API. */
export const startDaemonFaults = (t, { socket }) => startFaults(t, socket, { socket: socketPath() });

/** Matches both ways in which a daemon delivers an image. If one fails, the proxy tries the other. */
export const DELIVERY = /^(POST .*\/push|GET .*\/get$)/;
