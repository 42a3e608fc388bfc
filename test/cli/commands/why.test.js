import t from 'tap';
import { cleanEnv } from '../../rig/environment.js';
import { image } from '../../rig/images.js';
import { file, start, waitFor } from '../../rig/processes.js';
import { CLI, startProxy } from '../../rig/proxy.js';
import { ALICE } from '../../rig/registry.js';
import { startDaemonStandIn } from '../../rig/stand-ins/daemon.js';
import { startRegistryStandIn } from '../../rig/stand-ins/registry.js';
import { expectWarnings, fallback } from '../../rig/warnings.js';

// The daemon is stopped half way, and stays so.
expectWarnings(t, 'daemon-down');
const docker = await startDaemonStandIn(t);
const upstream = await startRegistryStandIn(t, { auth: 'basic' });
const credentials = { username: ALICE.username, passwordFile: file(ALICE.password) };
const proxy = await startProxy(t, {
  docker: { host: docker.host, prewarm: false },
  registries: {
    'docker.io': { ...upstream.settings, credentials, local: ['app'] },
    'localhost:5000': { upstream: 'none' },
  },
});

/** `why` must foretell the pull that follows it. */
async function foretells(t, name, expected) {
  const stored = proxy.storedBytes();
  const explanation = await proxy.cliJson('why', name);
  t.match(explanation, expected);
  t.equal(proxy.storedBytes(), stored, 'it delivers and caches nothing');
  t.equal((await proxy.manifest(name)).source ?? 'none', explanation.source);
}

await t.test('why names the source, the digests, the rule and the credentials', async (t) => {
  expectWarnings(t, fallback('offline'), fallback('local'));
  const { digest } = await upstream.put('library/app:1', await image());
  await foretells(t, 'app:1', {
    source: 'upstream',
    daemon: { state: 'lacks' },
    upstream: { digest },
    credentials: /the proxy's, from the settings/,
  });
  await foretells(t, 'app:1', { source: 'cache', stored: digest });
  await foretells(t, `app@${digest}`, { source: 'cache' });
  await foretells(t, 'app:2', { source: 'none', upstream: { problem: 'not found' } });
  const id = await docker.build('app:3', 'mine');
  await foretells(t, 'app:3', { source: 'local', daemon: { id }, rule: /next pull delivers/ });
  await foretells(t, 'app:3', { source: 'local', stored: /^sha256:/, rule: /is in the store/ });
  await docker.build('unlisted:1', 'mine');
  await foretells(t, 'unlisted:1', {
    source: 'none',
    daemon: { state: 'not asked' },
    notes: [/local list .* leaves out/],
  });
  await upstream.stop();
  await foretells(t, 'app:1', { source: 'offline', upstream: { problem: /cannot reach/ } });
  await docker.stop();
  await foretells(t, 'app:3', { source: 'local', rule: /not running/ });
});

await t.test('why notices names that go around the proxy, and a proxy that is not running', async (t) => {
  t.match(
    (await proxy.cli('why', 'quay.io/a/b')).stdout,
    /Because +quay.io is not intercepted.*\nNote +add it: autoregistry add quay.io/,
  );
  t.match(await proxy.cliJson('why', 'localhost:5000/app'), {
    intercepted: true,
    notes: [/never sends localhost:5000 through HTTPS_PROXY/],
  });
  await proxy.stop();
  t.match(await proxy.cliJson('why', 'app:3'), { source: 'local', notes: [/the proxy is not running/] });
});

await t.test(
  "the text log has one line a pull, colour on request, and no line of a client's making",
  async (t) => {
    const serve = start([...CLI, 'serve', '--log-format', 'text'], {
      cwd: proxy.home,
      env: {
        ...cleanEnv(),
        FORCE_COLOR: '1',
        NO_COLOR: undefined,
        AUTOREGISTRY_LOG_LEVEL: 'debug',
      },
    });
    await waitFor('the start', () => serve.stdout.includes('listening'));
    await proxy.pull('app:3');
    await proxy.direct('/v2/a/manifests/1?ns=x%0Aforged%1B[2J');
    await waitFor('its line', () => serve.stdout.includes('not a configured registry'));
    await serve.stop();
    await serve.closed;
    const pulls = serve.stdout.split('\n').filter((line) => line.includes(' pull '));
    t.match(pulls, {
      length: 1,
      0: /\[32minfo .* pull docker.io\/library\/app:3 from local build in \d+ ms \(\w{12}, for 127.0.0.1\)$/,
    });
    t.match(serve.stdout, 'x forged [2J is not a configured registry');
  },
);
