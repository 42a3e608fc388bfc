import '../../rig/isolate.js';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import t from 'tap';
import { startNode } from '../../rig/containerd.js';
import { startDockerd } from '../../rig/dockerd.js';
import { startFaults } from '../../rig/faults.js';
import { image, index } from '../../rig/images.js';
import { addNames } from '../../rig/network.js';
import { file, gate, waitFor } from '../../rig/processes.js';
import { startProxy, urlOf } from '../../rig/proxy.js';
import { ALICE, htpasswd, startRegistry } from '../../rig/registry.js';
import { answered, expectWarnings, fallback, notice } from '../../rig/warnings.js';

const registry = await startRegistry(t);
const front = await startFaults(t, registry.url, { tls: true });
const UP = 'up.registry.test';
const app = await registry.put('app:1', await image([500_000]));
const edit = (proxy, change) =>
  writeFileSync(proxy.settingsFile, change(readFileSync(proxy.settingsFile, 'utf8')));
t.afterEach(front.heal);

await t.test(
  'an edit takes effect with no restart and drops no transfer, and a bad one changes nothing',
  async (t) => {
    expectWarnings(t, answered(502), answered(401), answered(407));
    const proxy = await startProxy(t, { registries: { [UP]: front.settings } }, { ownProcess: true });
    const [{ bytes, digest }] = app.layers;
    const rest = gate();
    front.on(/^GET .*blobs/, (request, response) => {
      response.writeHead(200, { 'content-length': bytes.length }).write(bytes.subarray(0, 1000));
      void rest.then(() => response.end(bytes.subarray(1000)));
    });
    const { response } = await proxy.open(urlOf(`${UP}/app@${digest}`, 'blobs'));
    edit(proxy, (text) => text.replace(UP, 'new.registry.test'));
    await proxy.logged('settings');
    rest.open();
    t.same(await buffer(response), bytes);
    t.same(
      [
        (await proxy.manifest('new.registry.test/app:1')).status,
        (await proxy.manifest(`${UP}/app:1`)).status,
      ],
      [200, 502],
    );

    for (const [damage, cause] of [
      [
        () => edit(proxy, (text) => text.replace('caFile', 'caFil')),
        /autoregistry.yaml:\d+: .*did you mean "caFile".*still apply/,
      ],
      [() => rmSync(proxy.settingsFile), /is gone; the settings from before still apply/],
    ]) {
      damage();
      t.match((await proxy.logged(notice('bad-settings'))).msg, cause);
      t.match(await proxy.notices(), cause);
      t.equal((await proxy.manifest('new.registry.test/app:1')).status, 200);
    }
    await proxy.configure({ tls: true, access: { users: file(htpasswd([ALICE])) } });
    t.match((await proxy.logged(notice('restart'))).msg, /the change of tls needs a restart/);
    t.same(
      [
        (await proxy.manifest(`${UP}/app:1`)).status,
        (await proxy.manifest(`${UP}/app:1`, { login: ALICE })).status,
      ],
      [407, 200],
    );
  },
);

await t.test('a pattern covers its hosts, an exact host wins, and keepDeleted keeps', async (t) => {
  expectWarnings(t, answered(502));
  addNames('127.0.0.1', 'a.corp.test');
  const registries = {
    [`*.corp.test:${front.port}`]: { caFile: front.settings.caFile, keepDeleted: true },
    [`b.corp.test:${front.port}`]: { upstream: 'none' },
  };
  const proxy = await startProxy(t, { registries });
  const statusAt = async (host) => (await proxy.manifest(`${host}.corp.test:${front.port}/app:1`)).status;
  t.same([await statusAt('a'), await statusAt('b'), await statusAt('x.a')], [200, 404, 502]);
  front.on(/manifests/, (request, response) => response.writeHead(404).end());
  t.same([await statusAt('a'), await statusAt('a')], [200, 200]);
});

await t.test(
  'a build for a host that is not configured is warned of once, and add or followBuilds serves it',
  async (t) => {
    expectWarnings(t, answered(502));
    const docker = await startDockerd(t, 'new');
    const proxy = await startProxy(t, { docker: { host: docker.host } });
    const node = await startNode(t, 'old', { proxy });
    const [ECR, OTHER] = ['1.dkr.ecr.registry.test', 'Other.Registry.Test:8443'];
    for (const host of [ECR, OTHER]) await docker.build(`${host}/a/b/c:1`, host);
    for (const round of [1, 2]) await t.rejects(node.pull(`${ECR}/a/b/c:1`), undefined, `pull ${round}`);
    await proxy.logged(notice('unconfigured'));
    t.match(proxy.events('notice'), { length: 1, 0: { msg: `autoregistry add ${ECR}` } });
    t.match(await proxy.notices(), `autoregistry add ${ECR}`);

    t.match(await proxy.cliJson('add', '*.dkr.ecr.registry.test'), { applied: true });
    t.same([await node.pullAndRun(`${ECR}/a/b/c:1`), await proxy.notices()], [ECR, '']);
    t.match(
      (await proxy.direct('/api/status')).json.registries.join(),
      /docker.io.*localhost:\d+/,
      'the defaults stay',
    );
    t.equal((await proxy.cli('remove', '*.dkr.ecr.registry.test')).code, 0);
    await t.rejects(node.pull(`${ECR}/a/b/c:1`));
    t.match(await proxy.cli('remove', 'nowhere.test'), { code: 2, stderr: /not configured/ });

    await proxy.configure({ docker: { host: docker.host, followBuilds: true } });
    t.equal(await node.pullAndRun(`${OTHER.toLowerCase()}/a/b/c:1`), OTHER);
  },
);

await t.test('pull fills the cache for going offline, and rm drops one image', async (t) => {
  expectWarnings(t, answered(502), fallback('offline'));
  const proxy = await startProxy(t, { registries: { [UP]: front.settings } });
  const [amd, arm] = [await image([app.layers[0], 100]), await image([100], { architecture: 'arm64' })];
  await registry.put('multi:1', index([amd, arm]));
  t.match(await proxy.cli('pull', `${UP}/multi:1`, `${UP}/none:1`, `${UP}/app:1`), {
    code: 1,
    stderr: /none:1: manifest unknown/,
    stdout: /multi:1 is in the store.*\n.*app:1 is/,
  });
  t.equal(front.count(new RegExp(arm.digest)), 0);
  front.fault = (request, response) => response.destroy();
  await t.resolves((await startNode(t, 'new', { proxy })).pull(`${UP}/multi:1`));
  t.match(await proxy.cliJson('rm', `${UP}/multi:1`), [{ blobs: 4 }]);
  t.equal((await proxy.manifest(`${UP}/multi:1`)).status, 502);
  await t.resolves(proxy.pull(`${UP}/app:1`), 'a layer that another image has stays');
  t.match(await proxy.cli('rm', `${UP}/multi:1`), { code: 1, stderr: /the store has no/ });
  await waitFor('the list', async () => (await proxy.cliJson('images')).length === 1);
});
