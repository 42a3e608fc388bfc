// A laptop, a gateway and a node, each in a network namespace of its own. Nothing can dial the laptop.
import '../../rig/isolate.js';
import { randomBytes, X509Certificate } from 'node:crypto';
import { existsSync, readFileSync, statSync } from 'node:fs';
import t from 'tap';
import { parse } from 'yaml';
import { startNode } from '../../rig/containerd.js';
import { startDockerd } from '../../rig/dockerd.js';
import { SETS } from '../../rig/engines.js';
import { cleanEnv } from '../../rig/environment.js';
import { CLUSTER, DEV, startGateway, startLaptop } from '../../rig/gateway.js';
import { ask, basic } from '../../rig/http.js';
import { image } from '../../rig/images.js';
import { addNames, otherHost } from '../../rig/network.js';
import { startTinyproxy } from '../../rig/peers.js';
import { run, start, waitFor } from '../../rig/processes.js';
import { CLI } from '../../rig/proxy.js';
import { ALICE, BOB, startRegistry } from '../../rig/registry.js';
import { answered, expectWarnings, fallback, notice } from '../../rig/warnings.js';

const [home, site] = [await otherHost(), await otherHost()];

await run(['nft', '-f', '-'], {
  netns: home.netns,
  input:
    'table inet closed { chain in { type filter hook input priority 0; iifname "eth0" tcp flags syn ct state new drop; }; }',
});
addNames(home.gateway, 'gw.corp.test');
addNames(site.gateway, 'inside.corp.test');

const upstream = await startRegistry(t);
const gateway = await startGateway(t, {
  tls: true,
  registries: { 'up.registry.test': upstream.settings },
  access: {
    clients: ['10.99.0.0/16'],
    hostnames: ['gw.corp.test', 'inside.corp.test'],
    builds: ['up.registry.test/acme/*:dev-{user}', `${DEV}/{user}/**`],
  },
});
const GATEWAY = `https://gw.corp.test:${gateway.port}`;
const TRUST = ['--ca-file', gateway.caFile];
const url = `https://${CLUSTER.username}:${CLUSTER.password}@inside.corp.test:${gateway.port}`;
const node = await startNode(t, 'new', { netns: site.netns, proxy: { url, caFile: gateway.caFile } });
const fromGateway = (path) =>
  ask(`${GATEWAY}${path}`, { ca: gateway.ca, headers: { authorization: basic(BOB) } });
const dockers = Object.fromEntries(
  await Promise.all(SETS.map(async (set) => [set, await startDockerd(t, set, { netns: home.netns })])),
);
const laptopOn = (t, docker, options) => startLaptop(t, docker, { netns: home.netns, ...options });
const NAME = 'up.registry.test/acme/api:dev-alice';

for (const set of SETS) {
  await t.test(`builds of the ${set} daemon run on the node, with no push`, async (t) => {
    const docker = dockers[set];
    const laptop = await laptopOn(t, docker);
    const earlier = `${DEV}/alice/earlier:${set}`;
    await docker.build(earlier, 'before connect');
    await upstream.put('acme/api:dev-alice', await image());
    t.match(
      await laptop.connect(GATEWAY, ALICE, ...TRUST),
      /acme\/\*:dev-alice\n {2}dev.registry.test\/alice\/\*\*\n[^]*docker build -t up.registry.test\/acme\/api:dev-alice \./,
    );
    t.equal(await node.pullAndRun(earlier), 'before connect');

    const options = { files: { bulk: randomBytes(3e6) }, steps: 'COPY bulk /bulk' };
    for (const mark of ['one', 'two', 'three']) {
      await docker.build(NAME, mark, options);
      t.equal(await node.pullAndRun(NAME), mark);
    }
    t.ok(gateway.events('build').at(-1).bytes < 20_000, 'only the changed layer travels');
    await laptop.buildIs(NAME, 'sent');
    t.match(
      (await laptop.cli('status')).stdout,
      /Gateway +https:.* as alice, connected since[^]*api:dev-alice: sent/,
    );
    t.match(
      (await gateway.cli('why', NAME)).stdout,
      /local build\nBecause +alice's laptop has the tag.*\nOwner +alice, built 0 min ago\n/,
    );

    expectWarnings(t, fallback('local'));
    await laptop.send(NAME, 'before the lid closes', options);
    await laptop.stop();
    t.equal(await node.pullAndRun(NAME), 'before the lid closes');
    t.match((await gateway.cli('why', NAME)).stdout, /Owner +alice, built 0 min ago, away since /);
    t.match((await fromGateway('/api/status')).json.builds[0], {
      image: NAME,
      owner: { user: 'alice', built: /^20/, awaySince: /^20/ },
    });

    await docker.build(NAME, 'while away', options);
    await laptop.start();
    await laptop.linkIs('connected');
    t.equal(await node.pullAndRun(NAME), 'while away');

    const { passwordFile } = parse(readFileSync(laptop.settingsFile, 'utf8')).connect;
    t.equal(statSync(passwordFile).mode & 0o777, 0o600);
    t.notMatch(readFileSync(laptop.settingsFile, 'utf8') + laptop.log(), ALICE.password);
    t.match(await laptop.cliJson('disconnect'), { disconnected: true, gateway: GATEWAY });
    t.same([existsSync(passwordFile), await laptop.link()], [false, undefined]);
    await waitFor('the farewell', () => gateway.events('link').at(-1).state === 'disconnected');
    await docker.build(NAME, 'private again', options);
    t.equal(await node.pullAndRun(NAME), 'while away');
  });
}

await t.test('the metrics count it all', async (t) => {
  const { text } = await fromGateway('/metrics');
  t.match(text, /laptop_builds_total{result="received"} 12\n/);
  t.match(text, /laptop_stored_bytes{user="alice"} \d{7,8}\n/);
  t.match(text, /laptop_received_bytes_total \d{7,8}\n/);
  t.match(text, /laptops_connected 0\n/);
});

await t.test('a connect that fails says why, and saves nothing', async (t) => {
  expectWarnings(t, answered(401));
  const laptop = await laptopOn(t, dockers.old);
  const before = readFileSync(laptop.settingsFile, 'utf8');
  const fingerprint = new X509Certificate(gateway.ca).fingerprint256.replaceAll(':', '').toLowerCase();
  const attempts = [
    [1, /wrong password or unknown user alice/, GATEWAY, { ...ALICE, password: 'wrong' }, ...TRUST],
    [2, new RegExp(`unknown CA.*${fingerprint}.*--ca-file`), GATEWAY, ALICE],
    [1, /CA that is not trusted here .*--ca-file/, GATEWAY, ALICE, '--ca-file', laptop.caFile],
    [2, /http:\/\/ only for loopback/, GATEWAY.replace('https', 'http'), ALICE],
    [2, /no password/, GATEWAY, { username: 'alice:secret', password: 'x' }],
    [1, /cannot connect to gw.corp.test:1: .*ECONNREFUSED/, 'https://gw.corp.test:1', ALICE],
    [2, /both --context and --namespace/, GATEWAY, ALICE, ...TRUST, '--context', 'team'],
    [2, /the password is empty/, GATEWAY, { ...ALICE, password: '' }, ...TRUST],
  ];
  for (const [code, stderr, ...given] of attempts)
    t.match(await laptop.tryConnect(...given), { code, stderr });
  t.equal(readFileSync(laptop.settingsFile, 'utf8'), before);
  t.notOk(existsSync(`${laptop.dataDir}/connect`));
});

await t.test(
  'on a terminal it asks about the CA and for the password, and it passes a corporate proxy',
  async (t) => {
    const corporate = await startTinyproxy(t, BOB);
    const laptop = await startLaptop(t, dockers.old, {
      settings: { upstreamProxy: corporate.url.replace('//', `//${BOB.username}:${BOB.password}@`) },
    });
    const command = `${CLI.join(' ')} connect ${GATEWAY.replace('//', '//alice@')} --no-up`;
    const terminal = start(['script', '-qec', command, '/dev/null'], {
      cwd: laptop.home,
      env: cleanEnv(laptop.home),
      input: null,
    });
    for (const [question, answer] of [
      ['Trust it', 'y'],
      ['Password of alice', ALICE.password],
    ]) {
      await waitFor(
        () => `${question} in ${terminal.output}`,
        () => terminal.output.includes(question),
      );
      terminal.child.stdin.write(`${answer}\r`);
    }
    t.equal(await terminal.exited, 0);
    t.match(terminal.output, /Connected to/);
    t.notMatch(terminal.output, 'wonder');
    await waitFor("the proxy's log", () => corporate.output.match(/CONNECT gw.corp.test/g)?.length >= 3);
  },
);

await t.test('a password that PowerShell saved to a file can be piped in', async (t) => {
  const laptop = await laptopOn(t, dockers.old);
  const saved = Buffer.from(`\ufeff${ALICE.password}\r\n`, 'utf16le');
  const url = GATEWAY.replace('//', '//alice@');
  t.match(await laptop.cliGiven(saved, 'connect', url, '--password-stdin', '--no-up', ...TRUST), {
    code: 0,
    stdout: /^Connected to .* as alice/,
  });
});

await t.test('a build for another platform gets the flag to use', async (t) => {
  expectWarnings(t, notice('send'));
  const laptop = await laptopOn(t, dockers.new);
  await laptop.connect(GATEWAY, BOB, ...TRUST);
  const name = `${DEV}/bob/arm:1`;
  await laptop.send(name, 'arm', { args: ['--platform', 'linux/arm64'] });
  const advice =
    /it is for linux.arm64, and the nodes that pull here are linux.amd64; build it with --platform linux.amd64/;
  t.match((await laptop.cli('status')).stdout, advice);
  t.match((await gateway.cli('why', name)).stdout, advice);
});
