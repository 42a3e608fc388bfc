import fc from 'fast-check';
import t from 'tap';
import { checkDelivery, daemonFix } from '../../../dist/app/checks/daemon.js';
import { firewallFix } from '../../../dist/cli/commands/doctor/node-checks.js';
import { localNetworkHint } from '../../../dist/base/net/local-network.js';
import { parseSocketOwner } from '../../../dist/base/os/socket-owner.js';
import { isDockerd } from '../../../dist/proxy/registry/auth/daemon-identity.js';
import { warnOfProtectedPaths } from '../../../dist/cli/service/macos-folders.js';
import { parsePlist, renderPlist } from '../../../dist/cli/service/managers/launchd-plist.js';
import { parseUnit, renderUnit } from '../../../dist/cli/service/managers/systemd-unit.js';
import { settingsSchema } from '../../../dist/base/settings/schema.js';
import { defaultListen } from '../../../dist/base/settings/settings.js';
import { holds } from '../../rig/properties.js';

await t.test('a unit and a plist are read back as they were written', async (t) => {
  const text = fc.oneof(
    fc.string({ unit: 'binary' }),
    fc.string({ unit: fc.constantFrom(...'%$"\'\\\n\r <&#;=a') }),
  );
  const programs = fc.record({
    command: fc.array(text, { minLength: 1 }),
    env: fc.dictionary(fc.stringMatching(/^[A-Z][A-Z_]*$/), text),
  });
  const slot = { name: 'a', folder: '/a', stopSeconds: 1 };
  for (const [render, parse] of [
    [renderUnit, parseUnit],
    [renderPlist, parsePlist],
  ])
    await holds(
      t,
      render.name,
      [programs],
      (program) => JSON.stringify(parse(render(slot, program))) === JSON.stringify(program),
    );
  await holds(t, 'any text', [text], (any) => Array.isArray(parseUnit(`ExecStart=${any}`).command));
});

await t.test("launchd's file keeps text as text", async (t) => {
  t.match(
    renderPlist(
      { name: 'autoregistry', folder: '/f', stopSeconds: 1 },
      { command: ['/a&b/node'], env: { PATH: '/<x>' } },
    ),
    /<string>\/a&#38;b\/node<\/string>[^]*<key>PATH<\/key><string>\/&#60;x&#62;<\/string>[^]*KeepAlive<\/key><true\/>/,
  );
});

await t.test("a socket is the daemon's only if the kernel says so", async (t) => {
  const row = (middle) => `0 0 127.0.0.1:40000 127.0.0.1:3128 ${middle} <->`;
  const cases = [
    [true, 'users:(("dockerd",pid=7,fd=30)) ino:9 sk:1 cgroup:/'],
    [true, 'timer:(keepalive,29sec,0) ino:9 sk:1 cgroup:/system.slice/docker.service'],
    [false, 'ino:9 sk:1 cgroup:/system.slice/k3s.service'],
    [false, 'ino:9 sk:1'],
    [false, 'users:(("slirp4netns",pid=7,fd=3)) uid:1000 ino:9 sk:1 cgroup:/user.slice/docker.service'],
  ];
  for (const [expected, middle] of cases) t.equal(isDockerd(parseSocketOwner(row(middle))), expected, middle);
  t.equal(parseSocketOwner(row('ino:0 sk:1')), undefined);
  await holds(t, 'any text', [fc.string()], (any) => Number.isInteger(parseSocketOwner(` ino:1 ${any}`).uid));
});

await t.test('on macOS it listens on loopback, unless other networks are admitted', async (t) => {
  const gateway = settingsSchema.parse({ access: { clients: '10.0.0.0/8' } });
  t.same(defaultListen(settingsSchema.parse({}), 'darwin'), [{ host: '127.0.0.1', port: 3128 }]);
  t.equal(defaultListen(gateway, 'darwin')[0].host, undefined);
  t.equal(defaultListen(settingsSchema.parse({}), 'linux')[0].host, undefined);
});

await t.test("macOS's privacy rules are named where they may be the cause", async (t) => {
  const noRoute = (address) => ({ code: 'EHOSTUNREACH', address });
  t.match(localNetworkHint(noRoute('192.168.1.5'), 'darwin'), 'Local Network');
  t.match(localNetworkHint(new AggregateError([noRoute('fd00::1')]), 'darwin'), 'Local Network');
  t.same(
    [localNetworkHint(noRoute('8.8.8.8'), 'darwin'), localNetworkHint(noRoute('10.0.0.1'), 'linux')],
    ['', ''],
  );

  const warning = (command, env = {}) => warnOfProtectedPaths({ command, env }, '/Users/a');
  t.match(warning(['--config=/Users/a/Desktop/autoregistry.yaml']), '/Users/a/Desktop/autoregistry.yaml');
  t.match(warning([], { NODE_EXTRA_CA_CERTS: '/Users/a/Downloads/ca.pem' }), 'ca.pem');
  t.equal(warning(['--config=/Users/a/Documents2/x'], { PATH: '/Users/a/Documents/bin' }), undefined);
});

await t.test("each fix is for the user's own system and daemon", async (t) => {
  const fix = (url, platform = 'darwin') => daemonFix(new Error('down'), url, { platform }).split(';')[0];
  t.same(
    [
      fix('unix:///Users/a/.colima/default/docker.sock'),
      fix('unix:///Users/a/.orbstack/run/docker.sock'),
      fix('unix:///Users/a/.docker/run/docker.sock'),
      fix(undefined),
      fix('unix:///run/user/1000/docker.sock', 'linux'),
      fix(undefined, 'linux'),
    ],
    [
      'colima start',
      'orb start',
      'docker desktop start',
      'start the program that runs your Docker',
      'systemctl --user start docker',
      'sudo systemctl start docker',
    ],
  );
  t.same(
    ['linux', 'darwin', 'win32'].map((platform) => /ufw/.test(firewallFix('a', 1, platform))),
    [true, false, false],
  );
  t.match(checkDelivery({ delivery: 'export', relayFailure: 'cannot pull x' }), [
    { status: 'warn', fix: /an image with socat/ },
  ]);
});
