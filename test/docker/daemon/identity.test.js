import '../../rig/isolate.js';
import t from 'tap';
import { startDockerd } from '../../rig/dockerd.js';
import { image } from '../../rig/images.js';
import { otherHost } from '../../rig/network.js';
import { start } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';
import { startRegistry } from '../../rig/registry.js';
import { expectWarnings } from '../../rig/warnings.js';

expectWarnings(t, 'daemon-down');

// The proxy's daemon must get the registry's image. A node that runs the very same Docker must get the build.

const APP = 'corp.test/app:dev';
const upstream = await startRegistry(t);
const released = (await upstream.put('app:dev', await image())).config.digest;
const proxy = await startProxy(t, { registries: { 'corp.test': upstream.settings } });
const through = (url) => ({ HTTPS_PROXY: url, SSL_CERT_FILE: proxy.caFile });
const pulledBy = async (docker) => (await docker('pull', APP), docker.id(APP));
const node = await startDockerd(t, 'old', { env: through(proxy.url) });

async function daemonWith(t, options) {
  const docker = await startDockerd(t, 'old', options);
  await proxy.restart({ docker: { host: docker.host, relayImage: 'none' } });
  return [docker, await docker.build(APP, String(Math.random()))];
}

await t.test('two Dockers of one version, at one address', async (t) => {
  const [docker, built] = await daemonWith(t, { env: through(proxy.url) });
  t.equal(await pulledBy(node), built);
  t.equal(await pulledBy(docker), released);
});

await t.test('a daemon that reports some other proxy, as Docker Desktop always does', async (t) => {
  const [, built] = await daemonWith(t, { env: through('http://http.docker.internal:3128') });
  t.equal(await pulledBy(node), built);
});

await t.test("a VM's daemon arrives as its nodes do, unless its proxy URL names it", async (t) => {
  const vm = await otherHost();
  start(['socat', `TCP-LISTEN:3128,bind=${vm.gateway},fork`, `TCP:127.0.0.1:${proxy.port}`]);
  const [docker] = await daemonWith(t, {
    netns: vm.netns,
    env: through(`http://docker-daemon@${vm.gateway}:3128`),
  });
  const inVm = await startDockerd(t, 'old', { netns: vm.netns, env: through(`http://${vm.gateway}:3128`) });
  t.equal(await pulledBy(inVm), await docker.id(APP));
  t.equal(await pulledBy(docker), released);
});
