import '../../rig/isolate.js';
import { join } from 'node:path';
import { chromium } from 'playwright-core';
import t from 'tap';
import { startDockerd } from '../../rig/dockerd.js';
import { DELIVERY, startDaemonFaults, startFaults } from '../../rig/faults.js';
import { image } from '../../rig/images.js';
import { attempt, gate } from '../../rig/processes.js';
import { startProxy } from '../../rig/proxy.js';
import { ACCEPT, startRegistry } from '../../rig/registry.js';
import { answered, expectWarnings } from '../../rig/warnings.js';

// SCREENSHOTS=DIR keeps pictures of the page.
const screenshots = process.env.SCREENSHOTS;
const executablePath = (
  await attempt(['sh', '-c', 'command -v chromium || command -v google-chrome'])
).stdout.trim();

await t.test('the status page', { skip: !executablePath && 'Chromium is not on the PATH' }, async (t) => {
  expectWarnings(t, answered(404), answered(502));
  const docker = await startDockerd(t, 'new');
  const api = await startDaemonFaults(t, docker);
  const registry = await startRegistry(t);
  const front = await startFaults(t, registry.url);
  const proxy = await startProxy(t, {
    listen: ':3128',
    certsDir: '/opt/autoregistry/certs',
    docker: { host: api.url, prewarm: false },
    registries: { 'docker.io': front.settings, 'ghcr.io': front.settings },
  });
  const browser = await chromium.launch({
    executablePath,
    args: ['--disable-background-networking', '--disable-component-update'],
  });
  t.teardown(() => browser.close());
  const page = await (
    await browser.newContext({
      viewport: { width: 1080, height: 700 },
      permissions: ['clipboard-read', 'clipboard-write'],
    })
  ).newPage();
  const [faults, requested] = [[], new Set()];
  page
    .on('console', (message) => faults.push(message.text()))
    .on('pageerror', (error) => faults.push(error.message));
  page.on('request', (request) => requested.add(new URL(request.url()).origin));
  const shoot = (name) =>
    screenshots && page.screenshot({ path: join(screenshots, `${name}.png`), fullPage: true });
  const shows = (section, text) =>
    t.resolves(page.locator(section).getByText(text).first().waitFor(), `${section} shows ${text}`);
  await page.goto('http://localhost:3128/');

  await shows('#daemon', /Docker \d+.*containerd image store/);
  await shows('#builds', 'no push is needed');
  await shoot('empty');

  await page.keyboard.press('Tab');
  await page.waitForResponse(/api\/status/);
  await page.keyboard.press('Enter');
  await shows('#commands', 'Copied');
  t.match(
    await page.evaluate('navigator.clipboard.readText()'),
    /^k3d cluster create dev --env .*:3128@/,
    'a command is copied by keyboard',
  );

  await registry.put('library/redis:7', await image([12_000_000]));
  await proxy.pull('redis:7');
  await proxy.pull('redis:7');
  for (const name of ['ghcr.io/acme/api:dev', 'web:dev'])
    await docker.build(name, name).then(() => proxy.pull(name));
  await proxy.manifest('web:dve', { headers: { 'user-agent': 'curl/8.5.0', accept: ACCEPT } });
  const {
    layers: [layer],
  } = await registry.put('library/postgres:17', await image([30_000_000]));
  const rest = gate();
  front.on(new RegExp(layer.digest), (request, response) => {
    response
      .writeHead(200, { 'content-length': layer.bytes.length })
      .write(layer.bytes.subarray(0, 19_000_000));
    void rest.then(() => response.end(layer.bytes.subarray(19_000_000)));
  });
  const pulling = proxy.pull('postgres:17');
  await shows('#tasks', '19 MB of 30 MB');
  t.equal(Math.round(100 * (await page.locator('progress').evaluate((bar) => bar.position))), 63);
  await shows('#pulls', 'local build');
  await shows('#builds', 'ghcr.io/acme/api:dev');
  await shows('#history', '1, current');
  await shows('#saved', '12 MB');
  await shows('#size', `${Math.round(proxy.storedBytes() / 1e6)} MB of 20 GB`);
  await shows('#problems', 'manifest unknown: docker.io/library/web:dve');
  const background = () => page.evaluate('getComputedStyle(document.body).backgroundColor');
  const light = await background();
  await shoot('light');
  await page.emulateMedia({ colorScheme: 'dark' });
  t.not(await background(), light);
  await page.setViewportSize({ width: 375, height: 700 });
  t.equal(await page.evaluate('document.documentElement.scrollWidth'), 375, 'it fits a phone');
  await shoot('dark-narrow');
  rest.open();
  await pulling;

  await docker.build('web:dev', 'fails');
  const failure = gate();
  api.on(DELIVERY, (request, response) =>
    failure.then(() => response.end('{"error":"<img src=x onerror=alert(1)>"}')),
  );
  const failing = proxy.manifest('web:dev');
  await shows('#tasks', 'delivery');
  failure.open();
  await failing;
  await shows('#problems', 'daemon push failed: <img src=x');
  const workload = {
    namespace: 'default',
    kind: 'Pod',
    name: '<img src=x>',
    image: 'web:dev',
    state: 'waiting',
    detail: '<img src=y>',
  };
  await page.route('**/api/status', async (route) => {
    const clusters = [
      {
        name: 'k3d-dev',
        nodes: [{ name: 'node', problem: '<img src=z>' }],
        workloads: [
          workload,
          { ...workload, state: 'crashing', detail: 'exit code 3', log: ['<img src=log>', 'last line'] },
          { ...workload, state: 'outdated', fix: 'run <img src=fix>' },
        ],
      },
    ];
    const { json } = await proxy.direct('/api/status');
    const { image, id } = Object.assign(json.history[0], { commit: '<img src=commit>' });
    const acts = [
      { time: new Date(), cluster: 'k3d-dev', text: 'restarted <img src=a>', undo: 'to undo: <img src=b>' },
      ...['pulled', 'dropped <img src=c>'].map((text) => ({
        time: new Date(),
        cluster: 'k3d-dev',
        text,
        undo: '',
        image,
        id,
      })),
    ];
    json.builds[0].owner = {
      user: '<img src=owner>',
      built: new Date(Date.now() - 3 * 3600_000),
      awaySince: new Date(),
      warning: 'build it with <img src=flag>',
    };
    await route.fulfill({ json: { ...json, clusters, acts } });
  });
  await shows('#clusters', 'waiting for its image: <img src=y>');
  await shows('#clusters pre', '<img src=log> last line');
  await shows('#clusters code', 'run <img src=fix>');
  await shows('#acts', 'to undo: <img src=b>');
  await shows('#history', '2 changes');
  await page.locator('#history').getByText('2 changes').click();
  await page.waitForResponse(/api\/status/);
  await page.waitForResponse(/api\/status/);
  await shows('#history', 'dropped <img src=c>');
  t.equal(await page.locator('#acts tbody tr').count(), 1, "a build's acts are in its row alone");
  await shows('#builds', /<img src=owner>, built 3 h\w* ago, away since \d/);
  await shows('#builds', 'build it with <img src=flag>');
  await page.unrouteAll({ behavior: 'wait' });
  t.equal(await page.locator('img').count(), 0);
  t.same([faults, [...requested]], [[], ['http://localhost:3128']], 'it is self-contained');
  await proxy.stop();
  await shows('#daemon', 'does not answer');
});
