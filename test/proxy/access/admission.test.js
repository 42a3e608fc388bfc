import '../../rig/isolate.js';
import { createServer } from 'node:http';
import t from 'tap';
import { startDockerd } from '../../rig/dockerd.js';
import { addNames, otherHost } from '../../rig/network.js';
import { attempt, listen } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';
import { answered, expectWarnings } from '../../rig/warnings.js';

const docker = await startDockerd(t, 'old');
const proxy = await startProxy(t, {
  docker: { host: docker.host },
  registries: { 'dev.registry.test': { upstream: 'none' } },
});
const stranger = await otherHost();
const reached = [];
const site = await listen(
  t,
  createServer((request, response) => (reached.push(request.url), response.end())),
  0,
  '::',
);
const via = ['-x', `http://${stranger.gateway}:${proxy.port}`];

/** The status that the other host gets: the proxy's answer to CONNECT if that failed, else the response's. */
async function statusFor(...args) {
  const { stdout } = await attempt(
    [
      'curl',
      '-sgo',
      '/dev/null',
      '--noproxy',
      '',
      '--cacert',
      proxy.caFile,
      '-w',
      '%{http_connect} %{http_code}',
      ...args,
    ],
    stranger,
  );
  const [connect, code] = stdout.split(' ').map(Number);
  return code || connect;
}

await t.test('a container on a bridge that was made after the start is admitted', async (t) => {
  await docker.build('tools:dev', 'x');
  await docker('network', 'create', '--subnet', '172.30.0.0/24', 'cluster');
  t.equal(
    await docker(
      'run',
      '--rm',
      '--network',
      'cluster',
      'tools:dev',
      'busybox',
      'wget',
      '-qO-',
      `http://172.30.0.1:${proxy.port}/healthz`,
    ),
    'ok',
  );
});

await t.test('another host gets 403 at every door', async (t) => {
  expectWarnings(t, answered(403));
  const port = `http://${stranger.gateway}:${proxy.port}`;
  for (const path of ['/', '/healthz', '/ca.crt', '/v2/', '/metrics'])
    t.equal(await statusFor(port + path), 403, path);
  t.equal(await statusFor(...via, 'https://dev.registry.test/v2/'), 403);
  t.equal(await statusFor(...via, 'http://dev.registry.test/v2/'), 403);
  t.equal(await statusFor(...via, `http://${stranger.gateway}:${site}/`), 403);
  t.equal(await statusFor(...via, '-p', `http://${stranger.gateway}:${site}/`), 403);
  t.equal(
    await statusFor(
      ...via,
      '-H',
      'Connection: Upgrade',
      '-H',
      'Upgrade: websocket',
      `http://${stranger.gateway}:${site}/`,
    ),
    403,
  );
  t.same(reached, []);
  t.match(proxy.events('refusal')[0], { client: stranger.address, status: 403 });
});

await t.test("an admitted host may tunnel, but not to the proxy's loopback by any spelling", async (t) => {
  expectWarnings(t, answered(403));
  await proxy.restart({ access: { clients: [`${stranger.address}/32`] } });
  t.match((await proxy.logged('open-access')).msg, /OPEN WITHOUT A LOGIN to 10.99/);
  addNames('127.0.0.1', 'innocent.corp.test');
  t.equal(await statusFor(...via, 'https://dev.registry.test/v2/'), 200);
  for (const host of [
    '127.0.0.1',
    'localhost',
    'innocent.corp.test',
    '[::1]',
    '0.0.0.0',
    '[::ffff:127.0.0.1]',
    '2130706433',
  ]) {
    t.equal(await statusFor(...via, `http://${host}:${site}/`), 403, `forward to ${host}`);
    t.equal(await statusFor(...via, '-p', `http://${host}:${site}/`), 403, `tunnel to ${host}`);
  }
  t.same(reached, []);
  t.equal(await statusFor(...via, '-p', `http://${stranger.gateway}:${site}/`), 200);
  t.equal(await statusFor(...via, `http://${stranger.gateway}:${site}/`), 200);
});
