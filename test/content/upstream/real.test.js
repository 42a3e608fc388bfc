// What real runtimes and daemons make of upstream's answers, and networks that only a namespace can have.
import '../../rig/isolate.js';
import { once } from 'node:events';
import t from 'tap';
import { startNode } from '../../rig/containerd.js';
import { startDockerd } from '../../rig/dockerd.js';
import { saveInHome } from '../../rig/environment.js';
import { startFaults } from '../../rig/faults.js';
import { basic, tunnel } from '../../rig/http.js';
import { freshImages, image, push } from '../../rig/images.js';
import { addNames } from '../../rig/network.js';
import { programs, run, sleep } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';
import { ALICE, startRegistry } from '../../rig/registry.js';
import { answered, expectWarnings } from '../../rig/warnings.js';
import { startWire } from '../../rig/wire.js';
import { onlyForAlice, refuses, rejecting } from './scripted.js';

const registry = await startRegistry(t);
const front = await startFaults(t, registry.url, { tls: true });
const UP = 'up.registry.test';
const fresh = freshImages(registry);
const helpers = programs({
  'docker-credential-slow': `setTimeout(() => console.log('${JSON.stringify({ Username: ALICE.username, Secret: ALICE.password })}'), 1000);`,
  'docker-credential-denied': "console.log('User canceled the operation. (-128)'); process.exitCode = 1;",
});
process.env.PATH = `${helpers}:${process.env.PATH}`;
const proxy = await startProxy(t, { registries: { [UP]: front.settings } });
const node = await startNode(t, 'new', { proxy });
t.afterEach(front.heal);

await t.test("a refusal's status and message are in the node's error", async (t) => {
  expectWarnings(t, answered(412));
  const { name } = await fresh();
  await proxy.pull(`${UP}/${name}`);
  front.on(/manifests/, refuses(412, 'blocked: 3 vulnerabilities'));
  await t.rejects(node.pull(`${UP}/${name}`), /412 blocked: 3 vulnerabilities/);
});

await t.test('a node follows our redirect while upstream takes its time', async (t) => {
  const { name } = await fresh();
  const heads = () => front.count(new RegExp(`^HEAD .*/manifests/${name.split(':')[1]}$`));
  front.on(/^HEAD/, (request, response, pass) => sleep(2500).then(() => pass()));
  await proxy.withTimeouts({ holdBeforeRedirect: 1000 }, () =>
    t.resolves(node.pull(`${UP}/${name}`), 'an answer that takes longer than our redirect'),
  );
  t.ok(heads() <= 2, 'is not asked for anew after it');
});

for (const status of [429, 503]) {
  await t.test(`a node that gets a ${status} with Retry-After costs upstream one request`, async (t) => {
    expectWarnings(t, answered(status));
    const proxy = await startProxy(t, { registries: { [UP]: front.settings } });
    const node = await startNode(t, 'new', { proxy });
    front.requests.length = 0;
    front.on(/manifests/, refuses(status, 'slow down', { 'retry-after': '600' }));
    await t.rejects(node.pull(`${UP}/app:none`), new RegExp(String(status)));
    t.equal(front.requests.length, 1);
  });
}

await t.test("a login of ours that is rejected does not block a node's pull secret", async (t) => {
  expectWarnings(t, 'login-rejected');
  const { name } = await fresh({ repository: 'private' });
  for (const status of [400, 401, 403, 404, 500]) {
    const expired = { username: 'dev', password: `expired ${status}` };
    saveInHome('.docker/config.json', { auths: { [UP]: expired } });
    front.fault = rejecting(expired, status);
    await t.resolves(node.pull(`${UP}/${name}`, ALICE), `a pull secret, after ${status}`);
    const tries = front.requests.filter(({ headers }) => headers.authorization === basic(expired)).length;
    t.ok(tries <= 2, `${tries} tries`);
  }
});

await t.test('a helper that prompts is waited for', async (t) => {
  expectWarnings(t, 'no-credentials');
  front.fault = onlyForAlice;
  saveInHome('.docker/config.json', { credsStore: 'slow' });
  const { name } = await fresh({ repository: 'private' });
  await proxy.withTimeouts({ helperGlance: 100 }, () => t.resolves(node.pull(`${UP}/${name}`)));
});

await t.test("a keychain that refuses is named in the node's error", async (t) => {
  expectWarnings(t, answered(401), 'no-credentials');
  saveInHome('.docker/config.json', { credsStore: 'denied' });
  t.teardown(() => saveInHome('.docker/config.json', {}));
  const bearer = await startRegistry(t, { auth: 'bearer' });
  await bearer.put('private/app:1', await image());
  const node = await startNode(t, 'new', {
    proxy: await startProxy(t, { registries: { [UP]: bearer.settings } }),
  });
  await t.rejects(node.pull(`${UP}/private/app:1`), /keychain refused docker-credential-denied/);
});

await t.test('a dead address family beside a slow one', async (t) => {
  addNames('127.0.0.1', 'far.registry.test');
  addNames('2001:db8::1', 'far.registry.test');
  const { port } = await startWire(t, front.port);
  const FAR = `far.registry.test:${port}`;
  // Each connection loses its first packet, which the kernel sends again after a second.
  const rules = `table inet slow { chain in { type filter hook input priority 0; tcp dport { ${port}, ${front.port} } tcp flags syn ct mark 0 ct mark set 1 drop; }; }`;
  await run(['nft', '-f', '-'], { input: rules });
  t.teardown(() => run(['nft', 'flush', 'ruleset']));
  const other = await startProxy(t, { registries: { [FAR]: { caFile: front.settings.caFile } } });
  t.equal((await other.manifest(`${FAR}/${(await fresh()).name}`)).status, 200);
  const { status, socket } = await tunnel(other.port, `far.registry.test:${front.port}`);
  t.equal(status, 200, 'a tunnel too');
  await once(socket.destroy(), 'close');
});

await t.test("the port is a mirror for dockerd, and the daemon's own mirrors are used", async (t) => {
  expectWarnings(t, answered(404));
  const hub = await startProxy(t, {
    listen: ':3128',
    registries: { 'docker.io': front.settings, 'localhost:3128': { upstream: 'none' } },
  });
  const [official, team, own] = [
    await registry.put('library/base:1', await image()),
    await registry.put('team/app:1', await image()),
    await image(),
  ];
  await registry.put('team/own:2', await image());
  await push((path, options) => hub.direct(path, options), 'team/own:1', own);
  const docker = await startDockerd(t, 'old', { args: [`--registry-mirror=${hub.url}`] });
  for (const [name, { config }] of [
    ['base:1', official],
    ['team/app:1', team],
    ['localhost:3128/team/own:1', own],
  ]) {
    await docker('pull', name);
    t.equal(await docker.id(name), config.digest, name);
  }
  for (const name of ['localhost:3128/team/app:1', '127.0.0.1:3128/team/own:2'])
    await t.rejects(docker('pull', name), /unknown|not found/, name);

  const second = await startDockerd(t, 'old', {
    args: ['--registry-mirror=http://127.0.0.1:3129', `--registry-mirror=${registry.url}`],
  });
  const behind = await startProxy(t, { listen: ':3129', docker: { host: second.host } });
  t.equal((await behind.pull('base:1')).digest, official.digest, 'but not the proxy itself');
});
