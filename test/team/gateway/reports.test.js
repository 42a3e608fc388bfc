// What `connect`, `doctor`, `status`, `images` and `why` say of the link, on either side of it.
import { createServer } from 'node:net';
import t from 'tap';
import { logInAt } from '../../../dist/team/laptop/dial.js';
import { explainDialFailure } from '../../../dist/team/laptop/dial-failures.js';
import { startFaults } from '../../rig/faults.js';
import { DEV, startGateway, startLaptop } from '../../rig/gateway.js';
import { freePort, listen } from '../../rig/processes.js';
import { startDaemonStandIn } from '../../rig/stand-ins/daemon.js';
import { testTimeouts } from '../../rig/timeouts.js';
import { expectWarnings, notice } from '../../rig/warnings.js';
import { linkedPairs, withBulk } from './linked.js';

const docker = await startDaemonStandIn(t);
const startLinked = linkedPairs(docker);
const ONLY_DEV = { registries: { [DEV]: { upstream: 'none' } } };

await t.test('each failure to dial has its cause and its fix', async (t) => {
  const gateway = await startGateway(t);
  const [front, secure] = [
    await startFaults(t, gateway.url),
    await startFaults(t, gateway.url, { tls: true }),
  ];
  const speaking = (text) =>
    listen(
      t,
      createServer((socket) =>
        socket.once('data', () => (text === undefined ? undefined : socket.end(text))),
      ),
    );
  const failureAt = (origin, { proxy, signal = AbortSignal.timeout(60_000) } = {}) => {
    const url = new URL(origin.replace('//', '//alice@'));
    const proxyRules = { noProxy: [], https: proxy && new URL(proxy) };
    return logInAt({ url, proxyRules, timeouts: testTimeouts }, 'wrong', signal).catch(
      ({ message }) => message,
    );
  };
  const at = (port, scheme = 'http') => `${scheme}://127.0.0.1:${port}`;

  t.match(await failureAt(at(await freePort())), /^nothing listens there \(ECONNREFUSED\); check the port/);
  t.match(
    await failureAt(at(gateway.port, 'https')),
    /; the gateway needs tls: true|https:\/\/ if it has TLS/,
  );
  t.match(await failureAt(at(secure.port)), /; check .*https:\/\/ if it has TLS/);
  t.match(await failureAt(secure.url), /CA that is not trusted .*; .*--ca-file/);
  t.match(
    await failureAt(at(await speaking('SSH-2.0-OpenSSH\r\n'))),
    /^it does not speak HTTP .*; check the port/,
  );
  t.match(
    await failureAt(at(await speaking()), { signal: AbortSignal.timeout(100) }),
    /; check your network and VPN/,
  );
  for (const [status, headers, expected] of [
    [200, {}, /answers 200 OK, but not as a gateway; check the URL/],
    [
      302,
      { location: 'https://sso.test/login?secret=1' },
      /redirects to https:\/\/sso.test\/login; connect to/,
    ],
    [403, {}, /reverse proxy .* 403 Forbidden; have it let \/link through/],
    [404, {}, /404 Not Found, but not as a gateway/],
    [502, {}, /502 Bad Gateway; check that the gateway runs/],
  ]) {
    front.fault = (request, response) => response.writeHead(status, headers).end('<p>a page');
    t.match(await failureAt(front.url), expected);
  }

  const REMOTE = 'https://gw.corp.test';
  const [wantsLogin, forbids] = await Promise.all(
    ['407 Login', '403 No'].map((line) => speaking(`HTTP/1.1 ${line}\r\n\r\n`)),
  );
  t.match(await failureAt(REMOTE, { proxy: at(wantsLogin) }), /the proxy .* 407 Login; put its login/);
  t.match(await failureAt(REMOTE, { proxy: at(forbids) }), /the proxy .* 403 No; .*NO_PROXY/);
  t.match(
    await failureAt(REMOTE, { proxy: at(await freePort()) }),
    /^cannot use the proxy .*nothing listens.*; check upstreamProxy/,
  );
  for (const [code, expected] of [
    ['ENOTFOUND', /does not resolve .*; check the name/],
    ['EHOSTUNREACH', /no route .*; check your network/],
    ['CERT_HAS_EXPIRED', /not valid at this time .*clock/],
  ])
    t.match(
      explainDialFailure(Object.assign(new Error(code), { code }), new AbortController().signal).message,
      expected,
    );
});

await t.test('connect names a reverse proxy that stops the upgrade', async (t) => {
  const gateway = await startGateway(t);
  const [front, laptop] = [await startFaults(t, gateway.url), await startLaptop(t, docker)];
  for (const status of [200, 403]) {
    front.fault = (request, response, pass) => {
      if (request.headers.upgrade && status !== 200) return response.writeHead(status).end();
      for (const name of ['upgrade', 'connection']) delete request.headers[name];
      pass();
    };
    t.match(await laptop.tryConnect(front.port), {
      code: 1,
      stderr: new RegExp(
        `reverse proxy .* stops the link's upgrade, and answers ${status} .*; put a TCP balancer`,
      ),
    });
  }
});

await t.test('both sides say the same of a build, and neither advises the other', async (t) => {
  expectWarnings(t, { event: 'build', result: 'refused' }, notice('send'));
  const registries = { 'other.registry.test': { upstream: 'none' } };
  const { name, gateway, laptop } = await startLinked(
    t,
    { ...ONLY_DEV, access: { buildQuota: '1MB' } },
    { laptop: { settings: { registries } } },
  );
  async function reportsOf(proxy) {
    const reports = {};
    for (const words of [['status'], ['images'], ['why', name], ['doctor']]) {
      const { stdout } = await proxy.cli(...words);
      t.notMatch(stdout, /k3d|autoregistry (add|attach)|next pull delivers/, words[0]);
      reports[words[0]] = stdout;
    }
    return reports;
  }

  const { digest } = await gateway.pull(name);
  t.match(await laptop.cliJson('images'), [{ image: name, digest, gateway: { state: 'sent' } }]);
  t.match(await gateway.cliJson('images'), [{ image: name, digest, owner: { user: 'alice' } }]);
  t.match(await reportsOf(laptop), {
    status: `${name}: sent`,
    images: /GATEWAY\n.* sent/,
    why: /local build\n.*one of your names .* has its build[^]*: sent/,
    doctor: /ok +gateway: connected to .* as alice/,
  });
  t.match(await reportsOf(gateway), {
    status: /Laptops +alice connected/,
    images: /OWNER\n.* alice, built/,
    why: /local build\n.*alice's laptop has the tag/,
    doctor: /ok +laptops: 1 connected/,
  });

  await laptop.send(name, 'too large', withBulk(2e6));
  for (const side of [laptop, gateway]) {
    const reports = await reportsOf(side);
    for (const [command, text] of Object.entries(reports)) t.match(text, /over the quota of 1.0 MB/, command);
    t.match(reports.why, /nobody: the pull would fail/);
  }
  t.match((await laptop.cli('why', 'other:1')).stdout, /it is not sent to .*, where your names are/);
  t.match((await gateway.cli('why', `${DEV}/shared/app:1`)).stdout, /no laptop supplies this name/);

  await gateway.stop();
  await laptop.linkIs('connecting');
  t.match(await laptop.cli('doctor'), { code: 1, stdout: /fail +gateway: builds do not reach .*\n +fix: / });
  await laptop.stop();
  t.match(
    (await laptop.cli('doctor')).stdout,
    /fail +gateway: builds do not reach .* no proxy holds the link/,
  );
});
