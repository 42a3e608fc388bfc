import '../../rig/isolate.js';
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import t from 'tap';
import { startNode } from '../../rig/containerd.js';
import { startDockerd } from '../../rig/dockerd.js';
import { startFaults } from '../../rig/faults.js';
import { tunnel } from '../../rig/http.js';
import { image } from '../../rig/images.js';
import { addNames } from '../../rig/network.js';
import { startTinyproxy } from '../../rig/peers.js';
import { file, freePort, listen } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';
import { ALICE, htpasswd, startRegistry } from '../../rig/registry.js';
import { answered, expectWarnings } from '../../rig/warnings.js';

addNames('127.0.0.1', ...['up', 'plain', 'auth', 'cdn', 'site', 'inside'].map((name) => `${name}.corp.test`));
const authPort = await freePort();
const registry = await startRegistry(t, {
  auth: 'bearer',
  realm: `https://auth.corp.test:${authPort}/token`,
});
(await startFaults(t, registry.url, { tls: true, port: authPort })).fault = registry.tokens.handle;
const [front, cdn] = [
  await startFaults(t, registry.url, { tls: true }),
  await startFaults(t, registry.url, { tls: true }),
];
const plain = await startRegistry(t);
const site = await listen(
  t,
  createServer((request, response) => response.end('site')),
);
const app = await image();
await Promise.all([registry, plain].map((each) => each.put('team/app:1', app)));
front.on(/^GET .*blobs/, (request, response) =>
  response.writeHead(307, { location: `https://cdn.corp.test:${cdn.port}${request.url}` }).end(),
);
cdn.fault = (request, response) =>
  response.end(app.blobs.find(({ digest }) => request.url.endsWith(digest)).bytes);

const UP = `up.corp.test:${front.port}`;
const credentials = { username: ALICE.username, passwordFile: file(ALICE.password) };
const registries = {
  [UP]: { caFile: front.settings.caFile, credentials },
  'plain.test': { upstream: `http://plain.corp.test:${plain.port}` },
};
const login = { username: 'corp', password: 'secret' };

async function throughTunnel(proxy, host) {
  const { socket } = await tunnel(proxy.port, `${host}:${site}`);
  socket.write('GET / HTTP/1.0\r\n\r\n');
  return text(socket);
}

for (const way of ['upstreamProxy', 'the proxy variables']) {
  await t.test(`with ${way}, all traffic goes through tinyproxy, with its login and NO_PROXY`, async (t) => {
    expectWarnings(t, answered(502));
    const corporate = await startTinyproxy(t, login);
    const url = corporate.url.replace('//', '//corp:secret@');
    const env = {
      NO_PROXY: 'inside.corp.test',
      ...(way === 'upstreamProxy' ? {} : { https_proxy: url, HTTP_PROXY: url }),
    };
    const proxy = await startProxy(
      t,
      { registries, upstreamProxy: way === 'upstreamProxy' ? url : undefined },
      { env },
    );
    for (const host of [UP, 'plain.test'])
      t.equal((await proxy.pull(`${host}/team/app:1`)).digest, app.digest);
    for (const host of ['site.corp.test', 'inside.corp.test']) {
      t.match(await throughTunnel(proxy, host), /site$/);
      t.equal((await proxy.ask(`http://${host}:${site}/`)).text, 'site');
    }
    await corporate.stop();
    await corporate.closed;
    const seen = new Set(
      [...corporate.output.matchAll(/(CONNECT|GET|HEAD) (?:http:\/\/)?(\w+)\.corp\.test/g)].map(
        ([, method, host]) => `${method} ${host}`,
      ),
    );
    t.same([...seen].sort(), [
      'CONNECT auth',
      'CONNECT cdn',
      'CONNECT site',
      'CONNECT up',
      'GET plain',
      'GET site',
      'HEAD plain',
    ]);
    t.match(await proxy.manifest(`${UP}/team/app:2`), { status: 502, reason: /through the proxy 127.0.0.1/ });
    t.notMatch(proxy.log(), 'secret');
  });
}

await t.test('a wrong login at the corporate proxy is named as the cause', async (t) => {
  expectWarnings(t, answered(502));
  const corporate = await startTinyproxy(t, login);
  const proxy = await startProxy(t, { registries, upstreamProxy: corporate.url });
  for (const host of [UP, 'plain.test'])
    t.match(await proxy.manifest(`${host}/team/app:1`), { status: 502, reason: /through the proxy .*407/ });
});

await t.test("a developer's autoregistry serves builds, and chains to the team's for the rest", async (t) => {
  const gateway = await startProxy(t, { registries, tls: true, access: { users: file(htpasswd([login])) } });
  const docker = await startDockerd(t, 'old');
  const upstreamProxy = { url: `https://corp:secret@localhost:${gateway.port}`, caFile: gateway.caFile };
  const laptop = await startProxy(t, {
    docker: { host: docker.host },
    registries: { [UP]: {} },
    upstreamProxy,
  });
  const node = await startNode(t, 'new', { proxy: laptop });
  await docker.build(`${UP}/team/mine:1`, 'mine');
  t.equal(await node.pullAndRun(`${UP}/team/mine:1`), 'mine');
  await node.pull(`${UP}/team/app:1`);
  t.match(gateway.events('pull'), { length: 1, 0: { user: 'corp', image: `${UP}/team/app:1` } });
  t.match(await throughTunnel(laptop, 'site.corp.test'), /site$/);
});

await t.test('a proxy that points at itself is reported, not looped', async (t) => {
  const port = await freePort();
  const itself = `http://inside.corp.test:${port}`;
  await t.rejects(
    startProxy(t, { listen: `:${port}`, registries, upstreamProxy: itself }, { ownProcess: true }),
    /upstreamProxy inside.corp.test:\d+ is this proxy itself/,
  );
  const proxy = await startProxy(t, { listen: `:${port}`, registries }, { env: { HTTPS_PROXY: itself } });
  t.match((await proxy.logged('proxy-loop')).msg, /HTTPS_PROXY points at this proxy itself/);
  t.equal((await proxy.pull(`${UP}/team/app:1`)).digest, app.digest);
});
