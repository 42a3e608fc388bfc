import '../../rig/isolate.js';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import Docker from 'dockerode';
import t from 'tap';
import { findNodes } from '../../../dist/cluster/nodes/discovery.js';
import { NodeImages } from '../../../dist/cluster/nodes/images.js';
import { startDockerd } from '../../rig/dockerd.js';
import { startDaemonFaults } from '../../rig/faults.js';
import { image } from '../../rig/images.js';
import { folder, run, waitFor } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';
import { startRegistry } from '../../rig/registry.js';
import { K3S_CERTS, prepareStandIns, startStandIn } from '../../rig/stand-ins/node.js';
import { expectWarnings } from '../../rig/warnings.js';
import { testTimeouts } from '../../rig/timeouts.js';

const docker = await startDockerd(t, 'old');
await prepareStandIns(docker);
const api = await startDaemonFaults(t, docker);
const upstream = await startRegistry(t);
await upstream.put('library/other:1', await image());
await upstream.put('library/app:dev', await image());

// k3d and minikube can't run here. These record their call, and the test starts the nodes.
const record = `#!${process.execPath}
const call = { args: process.argv.slice(2), proxy: process.env.HTTPS_PROXY };
require('node:fs').writeFileSync(__dirname + '/call.json', JSON.stringify(call));
process.exit(call.args.includes('--fail') ? 3 : 0);`;
const bin = folder({ k3d: record, minikube: record });
const PATH = `${bin}:${process.env.PATH}`;
const lastCall = () => JSON.parse(readFileSync(join(bin, 'call.json')));
const registries = { 'docker.io': upstream.settings, 'localhost:5000': { upstream: 'none' } };
// These nodes run no Kubernetes.
const WITHOUT_API = { rollout: 'off' };
const settings = {
  cluster: WITHOUT_API,
  registries,
  certsDir: join(folder(), "me@work's certs"),
  docker: { host: docker.host },
};
const proxy = await startProxy(t, settings, { env: { PATH } });
const checkOf = async (name) => (await proxy.cliJson('doctor')).find((check) => check.name === name);
const k3dNode = (cluster, more) =>
  startStandIn(docker, {
    flavour: 'k3d',
    cluster,
    name: `k3d-${cluster}-${more?.role ?? 'server'}-0`,
    ...more,
  });
const gets = (node, name, mark) =>
  waitFor(`${node.name} to get ${mark}`, async () => (await node.runPod(name)) === mark, 60, 300);
const nodes = {};

await t.test('create runs the tool as it is, and then wires its nodes', async (t) => {
  await docker.build('app:dev', 'A');
  t.match(await proxy.cli('k3d', 'create', 'dev'), {
    code: 1,
    stderr: /does not use the proxy: no .* k3d-dev is running/,
  });
  nodes.created = await k3dNode('dev');
  t.match(await proxy.cli('k3d', 'create', 'dev', '--', '--agents', '2'), {
    code: 0,
    stdout: /now pulls through http:\/\/172.31.0.1:.*\n.*autoregistry doctor --live\n$/,
  });
  t.strictSame(lastCall(), { args: ['cluster', 'create', 'dev', '--agents', '2'] });
  t.equal(await nodes.created.runPod('app:dev'), 'A');
  t.match(await proxy.cli('k3d', 'create', 'dev', '--', '--fail'), {
    code: 1,
    stderr: /k3d failed with exit code 3/,
  });
  t.equal(
    (await proxy.cli('kind', 'create', 'x', '--print', '--', '--wait', '1m')).stdout,
    'kind create cluster --name x --wait 1m && autoregistry attach kind-x\n',
  );
});

await t.test(
  "k3d's own command with a variable and the CA works, also after Docker restarts the node",
  async (t) => {
    await run(['sh', '-c', (await proxy.cli('k3d', 'create', 'byhand', '--print')).stdout], {
      env: { PATH },
    });
    const { args } = lastCall();
    const [[env, envNodes], [volume, volumeNodes]] = ['--env', '--volume'].map((flag) =>
      args[args.indexOf(flag) + 1].split(/(?<!\\)@/).map((part) => part.replaceAll('\\@', '@')),
    );
    t.same([envNodes, volumeNodes], ['server:*;agent:*', 'server:*;agent:*']);
    const node = (nodes.byHand = await k3dNode('byhand', { env: [env], volumes: [volume] }));
    t.equal(await node.runPod('app:dev'), 'A');
    // The restart puts the port into the settings file, where doctor finds it.
    await proxy.restart();
    await proxy.stop();
    await docker('restart', '-t', '0', node.name);
    await node.ready();
    t.match(await checkOf(`node ${node.name}`), {
      status: 'fail',
      detail: /lost the name host.k3d.internal/,
      fix: 'autoregistry doctor --fix',
    });
    await proxy.start();
    await t.resolves(waitFor('a pull', () => node.pull('other:1'), 60, 500));
  },
);

await t.test('attach wires every node with no restart, and detach restores exactly', async (t) => {
  const server = (nodes.server = await k3dNode('live', { set: 'old' }));
  const agent = (nodes.agent = await k3dNode('live', { role: 'agent' }));
  await docker(
    'run',
    '-d',
    '--network=none',
    '--label=k3d.cluster=live',
    '--label=k3d.role=loadbalancer',
    'stand-in:node',
    'sleep',
    '999',
  );
  await server.sh(
    `mkdir -p ${K3S_CERTS}/docker.io ${K3S_CERTS}/quay.io && cd ${K3S_CERTS} && printf '[host."https://mirror.test"]\\r\\n#end' | tee docker.io/hosts.toml > quay.io/hosts.toml`,
  );
  const state = (node) =>
    node.sh(
      'pidof containerd; find /etc /var/lib/rancher | sort; find /etc /var/lib/rancher -type f | sort | xargs sha256sum',
    );
  const before = await Promise.all([server, agent].map(state));
  t.match(await checkOf('node k3d-live-agent-0'), { status: 'warn', fix: 'autoregistry attach k3d-live' });

  await proxy.cli('attach', 'live');
  t.match(await proxy.cliJson('attach', 'k3d-live'), [
    { node: agent.name, restarted: false, setAside: { length: 0 }, keptOwn: { length: 0 } },
    { node: server.name, keptOwn: ['docker.io'] },
  ]);
  await docker.build('localhost:5000/app:dev', 'on localhost');
  for (const node of [server, agent])
    t.same(
      [await node.runPod('app:dev'), await node.runPod('localhost:5000/app:dev')],
      ['A', 'on localhost'],
    );
  t.match(await checkOf('node k3d-live-agent-0'), { status: 'ok' });

  t.equal((await proxy.cli('detach', 'live')).code, 0);
  t.same(await Promise.all([server, agent].map(state)), before);
  await t.rejects(agent.pull('other:1'));
  t.match(await proxy.cli('attach', 'nope'), {
    code: 1,
    stderr: /no k3d or kind cluster nope is running; these are: byhand, dev, live/,
  });
  await proxy.cli('attach', 'live');
});

await t.test('a node that is added is wired, and a registry that is added reaches every node', async (t) => {
  const added = await k3dNode('dev', { role: 'agent' });
  await t.resolves(gets(added, 'app:dev', 'A'));
  await docker.build('one.team.test/app:1', 'by pattern');
  await docker.build('named.test/app:1', 'by name');
  await proxy.configure({
    registries: { ...registries, '*.team.test': { upstream: 'none' }, 'named.test': { upstream: 'none' } },
  });
  for (const node of [added, nodes.server]) {
    await t.resolves(gets(node, 'one.team.test/app:1', 'by pattern'));
    await t.resolves(gets(node, 'named.test/app:1', 'by name'));
  }
  await proxy.configure({ registries });
  await t.resolves(
    waitFor(
      'the files to go',
      async () => (await added.sh(`ls ${K3S_CERTS}`)) === 'docker.io\nlocalhost_5000_\nregistry-1.docker.io',
    ),
  );
  await docker('rm', '-f', added.name);
});

await t.test('a rebuild reaches pods under IfNotPresent, and harms nothing else', async (t) => {
  const bystander = await k3dNode('other');
  const load = (node, name) =>
    run(
      ['sh', '-c', `docker save ${name} | docker exec -i ${node.name} ctr -n k8s.io images import -`],
      docker.cliOptions(),
    );
  await docker.build('imported:dev', 'I');
  await load(bystander, 'app:dev');
  await load(nodes.agent, 'imported:dev');
  await nodes.agent.sh(
    'ctr -n k8s.io images label docker.io/library/imported:dev io.cri-containerd.pinned=pinned',
  );
  await nodes.agent.pull('other:1');
  await nodes.agent.sh(
    "ctr -n k8s.io run -d --cgroup '' docker.io/library/app:dev running /bin/busybox sleep 999",
  );
  await docker.build('app:dev', 'B');
  for (const node of Object.values(nodes)) {
    await waitFor(`${node.name} to drop the tag`, async () => !(await node.has('app:dev')));
    t.equal(await node.runPod('app:dev'), 'B', node.name);
  }
  t.equal(
    await nodes.agent.sh('ctr -n k8s.io tasks exec --exec-id look running /bin/busybox cat /mark'),
    'A',
  );
  t.same(
    [
      await nodes.agent.has('other:1'),
      await nodes.agent.has('localhost:5000/app:dev'),
      await bystander.runPod('app:dev'),
    ],
    [true, true, 'A'],
  );
  for (const mark of ['I2', 'I3']) {
    await docker.build('imported:dev', mark);
    const neverPulls = () =>
      nodes.agent.sh(`ctr -n k8s.io run --rm --cgroup '' docker.io/library/imported:dev p${Date.now()}`);
    await t.resolves(
      waitFor('the new build, with no pull by a pod', async () => (await neverPulls()) === mark, 60, 300),
    );
  }
  await t.resolves(
    waitFor('the pin', () => nodes.agent.sh('ctr -n k8s.io images ls | grep imported:dev.*pinned=pinned')),
  );
  await docker('rm', '-f', bystander.name);
});

await t.test('builds made while the proxy was down are caught up, unless refreshNodes is off', async (t) => {
  await proxy.restart({ cluster: { ...WITHOUT_API, refreshNodes: false } });
  await proxy.logged('daemon-found');
  await docker.build('app:dev', 'C');
  await proxy.logged('delivery');
  await proxy.cli('doctor');
  t.ok(await nodes.agent.has('app:dev'));
  await proxy.restart({ cluster: WITHOUT_API });
  await waitFor('the catch-up', async () => !(await nodes.agent.has('app:dev')));
  t.equal(await nodes.agent.runPod('app:dev'), 'C');
  t.ok(await nodes.agent.has('localhost:5000/app:dev'), 'a current tag stays');
});

await t.test('doctor finds a node that does not trust the CA, and both of its fixes work', async (t) => {
  t.match(await proxy.cli('doctor'), {
    code: 0,
    stdout: /ok +node k3d-byhand-server-0: reaches http:\/\/host.k3d.internal:\d+, and trusts the CA/,
  });
  expectWarnings(t, 'distrust');
  const env = [`CONTAINERD_HTTPS_PROXY=http://host.k3d.internal:${proxy.port}`];
  for (const mend of [
    ({ fix }) => run(['sh', '-c', fix], docker.cliOptions()),
    () => proxy.cli('doctor', '--fix'),
  ]) {
    const node = await k3dNode('bare', { env });
    await t.rejects(node.pull('app:dev'), /x509/);
    // The second node may get the first one's address, which is warned of only once.
    t.match(
      (await waitFor('the warning', () => proxy.events('distrust').at(-1))).msg,
      /client 172.31.0.\d+ rejected our certificate/,
    );
    const check = await checkOf('node k3d-bare-server-0');
    t.match(check, { status: 'fail', detail: 'does not trust the CA' });
    await mend(check);
    t.equal(await node.runPod('app:dev'), 'C');
    t.match(await checkOf('node k3d-bare-server-0'), { status: 'ok' });
    await docker('rm', '-f', node.name);
  }
});

await t.test('minikube, on containerd and on Docker, and a node on the host network', async (t) => {
  const mini = await startStandIn(docker, { flavour: 'minikube', name: 'mini' });
  const second = await startStandIn(docker, {
    flavour: 'minikube',
    name: 'mini-m02',
    set: 'old',
    runtime: 'docker',
  });
  t.match(await proxy.cli('minikube', 'create', 'mini'), {
    code: 0,
    stdout: /mini now pulls.*\nmini-m02 now pulls.*restarted/,
  });
  t.same(lastCall().args, ['start', '--profile', 'mini', '--driver=docker']);
  t.equal(await mini.runPod('app:dev'), 'C');
  await second.sh('docker pull app:dev');
  const id = await docker.build('app:dev', 'D');
  await t.resolves(
    waitFor(
      'Docker to get the rebuild',
      async () => (await second.sh('docker inspect -f {{.Id}} app:dev')) === id,
      60,
      300,
    ),
  );
  t.match(await checkOf('node mini-m02'), { status: 'ok' });
  // These nodes have no Kubernetes, so the proxy removes nothing from them by itself.
  const nodes = await findNodes({
    docker: new Docker({ socketPath: docker.socket }),
    timeouts: testTimeouts,
  });
  const images = new NodeImages(
    nodes.find(({ name }) => name === second.name),
    { runtime: 'docker' },
  );
  const { tags, pulled } = await images.list();
  const [old, ...others] = [...pulled].filter(
    ([digest]) => !tags.get('docker.io/library/app:dev').digests.includes(digest),
  );
  t.same(
    [await images.remove(...old), others],
    [true, []],
    'Docker lists the replaced build, and removes it',
  );
  t.equal(await second.sh('docker images -q'), id.slice(7, 19));
  const onDocker = await second.sh('docker images -a');
  t.match(await proxy.cli('doctor', '--live'), { stdout: /ok +node mini-m02: pulled the right digest/ });
  t.equal((await second.sh('docker images -a')).split('\n').length, onDocker.split('\n').length);
  t.match(await proxy.cliJson('attach', 'mini'), [{ restarted: false }, { restarted: false }]);
  await proxy.cli('detach', 'mini');
  await t.rejects(second.sh('docker pull app:dev'));
  await docker('rm', '-f', mini.name, second.name);

  const onHost = await k3dNode('host', { network: 'host' });
  t.match(await proxy.cliJson('attach', 'host'), [{ server: `http://127.0.0.1:${proxy.port}` }]);
  t.equal(await onHost.runPod('app:dev'), 'D');
  await docker('rm', '-f', onHost.name);
});

await t.test("Docker Desktop's cluster is found although it is not listed", async (t) => {
  const node = await startStandIn(docker, {
    flavour: 'kind',
    cluster: 'desktop',
    name: 'desktop-control-plane',
  });
  api.on(/\/containers\/json/, (request, response) => response.end('[]'));
  await proxy.restart({ docker: { host: api.url } });
  t.match(await proxy.cliJson('attach', 'docker-desktop'), [{ node: node.name }]);
  t.equal(await node.runPod('app:dev'), 'D');
  await docker('rm', '-f', node.name);
  await proxy.restart(settings);
});

await t.test(
  "doctor finds a proxy that nodes can't reach, one that is not running, and a daemon that is not",
  async (t) => {
    await proxy.restart({ listen: `127.0.0.1:${proxy.port}` });
    t.match(await checkOf('node k3d-dev-server-0'), {
      status: 'fail',
      detail: /cannot reach .* loopback only/,
      fix: /--listen :\d+/,
    });
    t.match(await proxy.cli('attach', 'dev'), { code: 1, stderr: /cannot reach the proxy/ });
    await proxy.stop();
    t.match(await checkOf('node k3d-dev-server-0'), { status: 'fail', detail: /the proxy is not running/ });
    t.match(await proxy.cli('attach', 'dev', '--no-up'), { code: 1, stderr: /not running/ });

    await proxy.start({ listen: `:${proxy.port}` }).then(() => proxy.stop());
    t.match(await proxy.cli('attach', 'dev'), { code: 0, stderr: /so this runs: autoregistry up/ });
    t.equal(await nodes.created.pull('other:1').then(() => 'pulled'), 'pulled');
    t.match(await proxy.cli('down'), { stdout: /k3d-dev will stop pulling/ });
    await docker.stop();
    t.match(await proxy.cli('doctor'), {
      code: 1,
      stdout:
        /fail +daemon: nothing listens.*\n +fix: sudo systemctl start docker.*\nfail +port: .*\n +fix: autoregistry up\nok +CA: .* expires in 36\d\d days\nok +disk/,
    });
  },
);
