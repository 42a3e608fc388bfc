import { once } from 'node:events';
import { createServer } from 'node:http';
import t from 'tap';
import { Connections } from '../../../dist/content/upstream/http/connections.js';
import { listen, waitFor } from '../../rig/processes.js';
import { testTimeouts } from '../../rig/timeouts.js';

/** Three requests are expected, so two spare connections are opened beside that of the first. */
async function withSpares(t) {
  const sockets = [];
  const server = createServer((request, response) => response.end(String(sockets.indexOf(request.socket))));
  server.on('connection', (socket) => sockets.push(socket));
  const url = new URL(`http://127.0.0.1:${await listen(t, server)}`);
  const connections = new Connections(undefined, undefined, testTimeouts);
  t.teardown(() => connections.dispatcher.destroy());
  const prepare = () => connections.prepare(url, 3);
  prepare();
  await waitFor('the spares', () => sockets.length === 2);
  /** Gives the number of the connection that carried a request. */
  const ask = async () =>
    (await connections.dispatcher.request({ origin: url.origin, path: '/', method: 'GET' })).body.json();
  return { sockets, prepare, ask };
}

await t.test('requests take the spare connections, and none is opened twice', async (t) => {
  const { prepare, ask } = await withSpares(t);
  prepare();
  t.same((await Promise.all([ask(), ask(), ask()])).sort(), [0, 1, 2]);
});

await t.test('spare connections that the server has closed are replaced', async (t) => {
  const { sockets, prepare } = await withSpares(t);
  // The server's end closes only after the client has closed its own.
  await Promise.all(sockets.map((socket) => once(socket.end(), 'close')));
  await new Promise(setImmediate);
  prepare();
  await waitFor('new spares', () => sockets.length > 3, 10);
  t.equal(sockets.length, 4);
});
