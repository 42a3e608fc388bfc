// Docker Hub's index and its registry are one registry to the proxy, but two hosts with other routes.
import '../../rig/isolate.js';
import { createServer } from 'node:https';
import t from 'tap';
import { startDockerd } from '../../rig/dockerd.js';
import { image } from '../../rig/images.js';
import { addNames } from '../../rig/network.js';
import { certificate, testPki } from '../../rig/pki.js';
import { listen } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';
import { startRegistry } from '../../rig/registry.js';

const NAMES = ['index.docker.io', 'docker.io', 'ghcr.io'];
addNames('127.0.0.1', ...NAMES);
const { ca } = await testPki();
const asked = [];
const hosts = createServer(
  await certificate({ issuer: ca, names: NAMES }),
  ({ method, headers, url }, response) => {
    asked.push(`${method} ${headers.host}${url.split('?')[0]}`);
    response
      .setHeader('content-type', 'application/json')
      .end('{"num_results":1,"results":[{"name":"team/found"}]}');
  },
);
await listen(t, hosts, 443);
const mirror = await startRegistry(t, { tls: true });
const proxy = await startProxy(t, {
  registries: { 'docker.io': mirror.settings, 'ghcr.io': mirror.settings },
});

await t.test('docker search asks the index, and docker pull the upstream', async (t) => {
  const docker = await startDockerd(t, 'new', {
    env: { HTTPS_PROXY: proxy.url, SSL_CERT_FILE: proxy.caFile },
  });
  await mirror.put('team/app:1', await image());
  t.equal(await docker('search', '--format', '{{.Name}}', 'found'), 'team/found');
  await docker('pull', 'team/app:1');
  t.same(asked.splice(0), ['GET index.docker.io/v1/search']);
});

await t.test('any other path reaches the host in the request', async (t) => {
  await proxy.ask('https://index.docker.io/v1/users/', { method: 'POST', body: '{}' });
  await proxy.ask('https://docker.io/');
  await proxy.ask('https://ghcr.io/token?scope=x');
  t.same(asked, ['POST index.docker.io/v1/users/', 'GET docker.io/', 'GET ghcr.io/token']);
});
