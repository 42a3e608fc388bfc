import '../../rig/isolate.js';
import { randomBytes } from 'node:crypto';
import { copyFileSync, mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import t from 'tap';
import { startNode } from '../../rig/containerd.js';
import { startDockerd } from '../../rig/dockerd.js';
import { root } from '../../rig/engines.js';
import { ask } from '../../rig/http.js';
import { digestOf, image, push } from '../../rig/images.js';
import { accepts, file, folder, freePort, start, waitFor } from '../../rig/processes.js';
import { filesUnder } from '../../rig/proxy.js';
import { BOB, startRegistry } from '../../rig/registry.js';
import { dos, NODE_EXE, startWindows } from '../../rig/windows.js';

const RUN_KEY = 'HKCU\\Software\\Microsoft\\Windows\\CurrentVersion\\Run';

const [windows, docker, registry] = await Promise.all([
  startWindows(t, "Zoë & O'Neil"),
  startDockerd(t, 'old'),
  startRegistry(t, { auth: 'basic' }),
]);
const [port, dockerPort] = [await freePort(), await freePort()];
start(['socat', '-t600', `TCP-LISTEN:${dockerPort},bind=127.0.0.1,fork`, `UNIX:${docker.socket}`]);
await waitFor('socat', () => accepts(dockerPort, '127.0.0.1'));

// Long paths, with characters that mean something to cmd.
const versions = join(windows.profile, 'Programs (100%)', 'fnm'.repeat(15), 'node-versions');
const nodeOf = (version) => join(versions, version, 'installation/node.exe');
mkdirSync(dirname(nodeOf('v22.1.0')), { recursive: true });
copyFileSync(NODE_EXE, nodeOf('v22.1.0'));
const dataDir = join(windows.profile, 'data & %more%');
const helpers = join(windows.drive, 'Cloud SDK');
mkdirSync(helpers);
writeFileSync(
  join(helpers, 'docker-credential-cloud.cmd'),
  `@echo {"Username":"${BOB.username}","Secret":"${BOB.password}"}\r\n`,
);
const home = folder({
  'config.json': JSON.stringify({ credsStore: 'cloud' }),
  'autoregistry.yaml': JSON.stringify({
    listen: `127.0.0.1:${port}`,
    dataDir: dos(dataDir),
    docker: { host: `tcp://127.0.0.1:${dockerPort}` },
    registries: {
      'dev.registry.test': { upstream: 'none' },
      'private.test': { upstream: registry.url, caFile: dos(registry.settings.caFile) },
    },
  }),
});
const options = { cwd: home, env: { DOCKER_CONFIG: dos(home), WINEPATH: 'C:\\Cloud SDK' } };
let node = nodeOf('v22.1.0');
const cli = (...words) => windows.attempt([dos(node), dos(join(root, 'dist/cli.js')), ...words], options);
const json = async (...words) => JSON.parse(/^[[{][^]*/m.exec((await cli(...words, '--json')).output)[0]);
const runValue = async () =>
  /REG_SZ +(.*)/.exec((await windows.attempt(['reg', 'query', RUN_KEY])).output)?.[1];
const answers = () =>
  ask(`http://127.0.0.1:${port}/healthz`).then(
    () => true,
    () => false,
  );
const caFile = join(dataDir, 'certs/ca.crt');
const via = (more) => ({ via: port, ca: readFileSync(caFile, 'utf8'), ...more });
const send = (path, more) => ask(`https://dev.registry.test${path}`, via(more));
const upload = (name, body) =>
  send(`/v2/${name}/blobs/uploads/?digest=${digestOf(body)}`, { method: 'POST', body });

await t.test('up starts the service, which delivers builds', async (t) => {
  t.match(await json('up'), { change: 'started', manager: 'windows' });
  const cluster = await startNode(t, 'new', { proxy: { url: `http://127.0.0.1:${port}`, caFile } });
  for (const mark of ['A', 'B']) {
    await docker.build('dev.registry.test/app:dev', mark);
    t.equal(await cluster.pullAndRun('dev.registry.test/app:dev'), mark);
  }
  t.match(await json('up'), { change: 'running' });
});

await t.test('a credential helper may be a .cmd file', async (t) => {
  await registry.put('team/app:1', await image());
  t.ok(
    await waitFor(
      'the login',
      async () => (await ask('https://private.test/v2/team/app/manifests/1', via())).status === 200,
    ),
  );
});

await t.test('writes succeed while the same file is read or written', async (t) => {
  const layer = randomBytes(20e6);
  const statuses = await Promise.all(
    ['a', 'b', 'c', 'd'].map(async (name) => (await upload(name, layer)).status),
  );
  t.same(statuses, [201, 201, 201, 201], 'one layer, four times at once');

  const path = join(dataDir, 'blobs/sha256', digestOf(layer).slice(7, 9), digestOf(layer).slice(7));
  const hold = async (...paths) => {
    const script = `for (const path of process.argv.slice(2)) fs.openSync(path); console.log('open'); setInterval(() => fs.existsSync(process.argv[1]) || process.exit(), 100)`;
    const flag = file('');
    const holder = windows.start([dos(NODE_EXE), '-e', script, ...[flag, ...paths].map(dos)]);
    await waitFor(holder.output, () => holder.output().includes('open\n'));
    t.teardown(() => (rmSync(flag), holder.exited));
  };
  await push(send, 'app:held', await image());
  await hold(path, ...filesUnder(join(dataDir, 'records')));
  writeFileSync(path, 'damaged');
  t.equal((await upload('e', layer)).status, 201, 'a damaged layer that another program has open');
  t.equal(digestOf(readFileSync(path)), digestOf(layer));

  let listing = true;
  const lists = (async () => {
    while (listing) await send('/v2/app/tags/list');
  })();
  let last;
  for (let round = 0; round < 5; round++) await push(send, 'app:held', (last = await image()));
  listing = false;
  await lists;
  t.equal(digestOf((await send('/v2/app/manifests/held')).body), last.digest, 'a tag whose record is open');
  t.match(await cli('rm', 'dev.registry.test/app:held'), { code: 0 });
  t.ok(await push(send, 'app:held', last), 'it can be pushed again after its removal');
});

await t.test('a failed up leaves the service, which comes back after a crash', async (t) => {
  const before = await runValue();
  t.match(await cli('up', '--certs-dir', dos(join(file(''), 'certs'))), {
    code: 1,
    output: /as it was before/,
  });
  t.same([await runValue(), await answers()], [before, true]);
  const { pid } = await json('status');
  await windows.attempt(['taskkill', '/f', '/pid', String(pid)]);
  t.ok(await waitFor('a restart', async () => ![pid, undefined].includes((await json('status')).pid), 120));
});

await t.test('the login entry fits its limit, and works after an upgrade of Node', async (t) => {
  const value = await runValue();
  t.ok(value.length <= 260, value);
  await windows.attempt(['taskkill', '/f', '/im', 'node.exe']);
  await waitFor('the proxy to end', async () => !(await answers()));
  renameSync(join(versions, 'v22.1.0'), join(versions, 'v22.2.0'));
  node = nodeOf('v22.2.0');
  // Wine's conhost starts no program, so the rest of the entry is run.
  const [, script] = /^conhost.exe --headless cmd.exe \/d \/c call "(.*)"$/.exec(value);
  const login = windows.start(['cmd.exe', '/d', '/c', 'call', script]);
  t.ok(await waitFor(login.output, answers, 120));
});

await t.test('a proxy in a terminal goes on after a failed up', async (t) => {
  await cli('down');
  const terminal = windows.start([dos(node), dos(join(root, 'dist/cli.js')), 'serve'], options);
  await waitFor(terminal.output, answers, 120);
  const { pid } = await json('status');
  t.match(await cli('up', '--certs-dir', dos(join(file(''), 'certs'))), {
    code: 1,
    output: /as it was before/,
  });
  t.same([(await json('status')).pid, await runValue()], [pid, undefined]);
  t.match(await json('up'), { change: 'replaced' });
  t.equal(await terminal.exited, 0);
});

await t.test('down removes it all', async (t) => {
  t.match(await cli('down'), { code: 0, output: /^autoregistry is down/ });
  t.same([await answers(), await runValue()], [false, undefined]);
  t.same(
    filesUnder(windows.profile).filter((path) => /autoregistry.*\.cmd|package-|service\.json/.test(path)),
    [],
  );
});
