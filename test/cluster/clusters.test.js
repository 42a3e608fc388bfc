import '../rig/isolate.js';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { startDockerd } from '../rig/dockerd.js';
import { startFaults } from '../rig/faults.js';
import { image } from '../rig/images.js';
import { file, folder, run, waitFor } from '../rig/processes.js';
import { startProxy } from '../rig/proxy.js';
import { startRegistry } from '../rig/registry.js';
import { K3S_CERTS, prepareStandIns, startStandIn } from '../rig/stand-in.js';

const docker = await startDockerd(t, 'old');
await prepareStandIns(docker);
const api = await startFaults(t, docker.socket, { socket: join(folder(), 'api.sock') });
const upstream = await startRegistry(t);
await upstream.put('library/other:1', await image());
await upstream.put('library/app:dev', await image());

// k3d and kind can't run here. These record their call, and the test then does what their source does with it.
const record = `#!${process.execPath}
const fs = require('node:fs');
const call = { args: process.argv.slice(2), env: { HTTPS_PROXY: process.env.HTTPS_PROXY, NO_PROXY: process.env.NO_PROXY }, stdin: fs.readFileSync(0, 'utf8') };
fs.writeFileSync(__dirname + '/call.json', JSON.stringify(call));
process.exit(call.args.includes('--fail') ? 3 : 0);`;
const bin = folder({ k3d: record, kind: record });
const PATH = `${bin}:${process.env.PATH}`;
const lastCall = () => JSON.parse(readFileSync(join(bin, 'call.json')));
const registries = { 'docker.io': upstream.settings, 'localhost:5000': { upstream: 'none' } };
const settings = { registries, certsDir: join(folder(), "me@work's certs"), docker: { host: docker.host } };
const proxy = await startProxy(t, settings, { env: { PATH } });
const checkOf = async (name) => (await proxy.cliJson('doctor')).find((check) => check.name === name);
const nodes = {};

/** Runs a create command, and checks that pasting what --print gives makes the same call. */
async function create(t, flavour, ...words) {
  t.equal((await proxy.cli(flavour, 'create', ...words)).code, 0);
  const call = lastCall();
  await run(['sh', '-c', (await proxy.cli(flavour, 'create', '--print', ...words)).stdout], {
    env: { PATH },
  });
  t.same(lastCall(), call, '--print gives the same');
  return call;
}

await t.test('k3d create wires servers and agents', async (t) => {
  const { args } = await create(t, 'k3d', 'dev', '--', '--agents', '2');
  t.same(
    [args.slice(0, 3), args.slice(-2)],
    [
      ['cluster', 'create', 'dev'],
      ['--agents', '2'],
    ],
  );
  const [[env, envNodes], [volume, volumeNodes]] = ['--env', '--volume'].map((flag) =>
    args[args.indexOf(flag) + 1].split(/(?<!\\)@/).map((part) => part.replaceAll('\\@', '@')),
  );
  t.same([envNodes, volumeNodes], ['server:*;agent:*', 'server:*;agent:*']);
  nodes.created = await startStandIn(docker, {
    flavour: 'k3d',
    cluster: 'dev',
    name: 'k3d-dev-server-0',
    env: [env],
    volumes: [volume],
  });
  await docker.build('app:dev', 'A');
  t.equal(await nodes.created.runPod('app:dev'), 'A');
  t.match(await proxy.cli('k3d', 'create', 'dev', '--', '--fail'), {
    code: 1,
    stderr: /k3d failed with exit code 3/,
  });
});

await t.test("kind create extends the user's configuration", async (t) => {
  const config = file(
    'kind: Cluster\napiVersion: kind.x-k8s.io/v1alpha4\nnodes:\n- role: control-plane\n  extraMounts: [{hostPath: /a, containerPath: /b}]\n- role: worker\n',
  );
  const { args, env, stdin } = await create(t, 'kind', 'made', '--', `--config=${config}`, '--wait', '1m');
  t.same(args, ['create', 'cluster', '--name', 'made', '--config', '-', '--wait', '1m']);
  t.equal(env.HTTPS_PROXY, `http://172.31.0.1:${proxy.port}`);
  const [plane, worker] = JSON.parse(stdin).nodes;
  t.same(plane.extraMounts, [{ hostPath: '/a', containerPath: '/b' }, ...worker.extraMounts]);
  const volumes = worker.extraMounts.map(({ hostPath, containerPath }) => `${hostPath}:${containerPath}:ro`);
  nodes.kind = await startStandIn(docker, {
    flavour: 'kind',
    cluster: 'made',
    name: 'made-worker',
    role: 'worker',
    env: Object.entries(env).map((pair) => pair.join('=')),
    volumes,
  });
  t.equal(await nodes.kind.runPod('app:dev'), 'A');

  api.on(/\/info/, (request, response) => response.end('{"OperatingSystem":"Docker Desktop"}'));
  const desktop = await startProxy(t, { registries, docker: { host: api.url } });
  t.match(
    (await desktop.cli('kind', 'create', 'dev', '--print')).stdout,
    `HTTPS_PROXY=http://host.docker.internal:${desktop.port} `,
  );
  await desktop.stop();
  api.heal();
});

await t.test('attach wires every node with no restart, and detach restores exactly', async (t) => {
  nodes.server = await startStandIn(docker, {
    flavour: 'k3d',
    cluster: 'live',
    name: 'k3d-live-server-0',
    set: 'old',
  });
  nodes.agent = await startStandIn(docker, {
    flavour: 'k3d',
    cluster: 'live',
    name: 'k3d-live-agent-0',
    role: 'agent',
  });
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
  const { server, agent } = nodes;
  await server.sh(
    `mkdir -p ${K3S_CERTS}/docker.io ${K3S_CERTS}/quay.io && cd ${K3S_CERTS} && printf '[host."https://mirror.test"]\\r\\n#end' | tee docker.io/hosts.toml > quay.io/hosts.toml`,
  );
  const state = (node) =>
    node.sh('pidof containerd; cd /var/lib/rancher; find . | sort; find . -type f | sort | xargs sha256sum');
  const before = await Promise.all([server, agent].map(state));
  t.match(await checkOf('node k3d-live-agent-0'), { status: 'warn', fix: 'autoregistry attach k3d-live' });

  await proxy.cli('attach', 'live');
  t.match(await proxy.cliJson('attach', 'k3d-live'), [
    { node: agent.name, restarted: false, setAside: [] },
    { node: server.name, setAside: ['docker.io'] },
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
    stderr: /no k3d or kind cluster nope is running; these are: dev, live, made/,
  });
  await proxy.cli('attach', 'live');
});

await t.test('attach gives a kind node a config_path if it has none', async (t) => {
  const node = (nodes.bystander = await startStandIn(docker, {
    flavour: 'kind',
    cluster: 'plain',
    name: 'plain-control-plane',
  }));
  const state = () => node.sh('cd /etc/containerd; find . | sort; cat config.toml');
  const before = await state();
  t.match(await proxy.cliJson('attach', 'plain'), [{ restarted: true }]);
  await node.ready();
  t.equal(await node.runPod('app:dev'), 'A');
  await proxy.cli('detach', 'plain');
  await node.ready();
  t.equal(await state(), before);
});

await t.test('a rebuild reaches pods under IfNotPresent, and harms nothing else', async (t) => {
  const { bystander, ...wired } = nodes;
  await nodes.agent.pull('other:1');
  await nodes.agent.sh(
    "ctr -n k8s.io run -d --cgroup '' docker.io/library/app:dev running /bin/busybox sleep 999",
  );
  await docker.build('app:dev', 'B');
  for (const node of Object.values(wired)) {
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
});

await t.test('builds made while the proxy was down are caught up, unless refreshNodes is off', async (t) => {
  await proxy.restart({ cluster: { refreshNodes: false } });
  await docker.build('app:dev', 'C');
  await proxy.logged(/^delivered/);
  await proxy.cli('doctor');
  t.ok(await nodes.agent.has('app:dev'));
  await proxy.restart({ cluster: {} });
  await waitFor('the catch-up', async () => !(await nodes.agent.has('app:dev')));
  t.equal(await nodes.agent.runPod('app:dev'), 'C');
  t.ok(await nodes.agent.has('localhost:5000/app:dev'), 'a current tag stays');
});

await t.test("an attached node can't fall back to upstream's image when a delivery fails", async (t) => {
  await proxy.restart({ docker: { host: api.url, prewarm: false }, cluster: { refreshNodes: false } });
  await docker.build('app:dev', 'D');
  api.on(/\/push/, (request, response) => response.end('{"error":"no space"}'));
  for (const node of [nodes.server, nodes.agent])
    await t.rejects(node.pull('app:dev'), /502 daemon push failed: no space/);
  await proxy.restart(settings);
});

await t.test('doctor finds a node that does not trust the CA, and its fix works', async (t) => {
  t.match(await proxy.cli('doctor'), {
    code: 0,
    stdout: /ok +node k3d-dev-server-0: reaches http:\/\/host.k3d.internal:\d+, and trusts the CA/,
  });
  const env = [`CONTAINERD_HTTPS_PROXY=http://host.k3d.internal:${proxy.port}`];
  const node = await startStandIn(docker, {
    flavour: 'k3d',
    cluster: 'bare',
    name: 'k3d-bare-server-0',
    env,
  });
  await t.rejects(node.pull('app:dev'), /x509/);
  await proxy.logged(/client 172.31.0.\d+ rejected our certificate/);
  const check = await checkOf('node k3d-bare-server-0');
  t.match(check, { status: 'fail', detail: 'does not trust the CA' });
  await run(['sh', '-c', check.fix], docker.cliOptions());
  t.equal(await node.runPod('app:dev'), 'D');
  t.match(await checkOf('node k3d-bare-server-0'), { status: 'ok' });
});

await t.test(
  "doctor finds a proxy that nodes can't reach, one that is not running, and a daemon that is not",
  async (t) => {
    await proxy.restart({ listen: `127.0.0.1:${proxy.port}` });
    t.match(await checkOf('node k3d-dev-server-0'), {
      status: 'fail',
      detail: /cannot reach/,
      fix: /--listen :\d+/,
    });
    await proxy.stop();
    await docker.stop();
    t.match(await proxy.cli('doctor'), {
      code: 1,
      stdout:
        /fail +daemon: nothing listens.*\n +fix: sudo systemctl start docker.*\nfail +port: .*\n +fix: autoregistry serve\nok +CA: .* expires in 36\d\d days\nok +disk/,
    });
  },
);
