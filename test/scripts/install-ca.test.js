import '../rig/isolate.js';
import { X509Certificate } from 'node:crypto';
import { mkdirSync, readdirSync, readFileSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { startNode } from '../rig/containerd.js';
import { engines, root, SETS } from '../rig/engines.js';
import { image, push } from '../rig/images.js';
import { testPki } from '../rig/pki.js';
import { attempt, file, folder, run } from '../rig/processes.js';
import { startProxy } from '../rig/proxy.js';
import { expectWarnings } from '../rig/warnings.js';

const SCRIPT = join(root, 'scripts/install-ca.sh');
const BUSYBOX = join(engines, 'old/bin/busybox');
const applets = folder();
await run([BUSYBOX, '--install', '-s', applets]);
const install = (args, options) =>
  attempt([BUSYBOX, 'sh', SCRIPT, ...args], { env: { PATH: applets }, ...options });

const hosted = { upstream: 'none' };
const proxy = await startProxy(t, {
  registries: {
    'a.registry.test': hosted,
    'b.registry.test': hosted,
    'c.registry.test': hosted,
    'd.registry.test': hosted,
  },
});
const { ca: otherCa } = await testPki();

const snapshot = (path) =>
  Object.fromEntries(
    readdirSync(path, { recursive: true })
      .sort()
      .map((name) => [
        name,
        statSync(join(path, name)).isFile() ? readFileSync(join(path, name), 'latin1') : 'folder',
      ]),
  );

const K3S = 'var/lib/rancher/k3s/agent/etc/containerd';
const k3sRoot = () =>
  folder({
    'etc/ssl/certs/ca-certificates.crt': otherCa.cert.trim(),
    [`${K3S}/config.toml`]: `[plugins.'io.containerd.cri.v1.images'.registry]\n  config_path = "/${K3S}/certs.d"\n`,
    [`${K3S}/certs.d/docker.io/hosts.toml`]:
      '\ufeffserver = "https://a"\r\nca = "mine.pem" # mine\r\n[host."https://b"]\r\n  ca = [\r\n "x.pem"]\r\n[host."https://c"]\r\n[host."https://c".header]\r\n  ca = "a header"',
  });

await t.test(
  'on k3s, with BusyBox alone: twice changes nothing, and --uninstall undoes it exactly',
  async (t) => {
    const path = k3sRoot();
    const before = snapshot(path);
    t.match(await install(['--root', path, proxy.caFile]), { code: 0, stdout: /from the next pull/ });
    const installed = snapshot(path);
    for (const place of ['etc/ssl/certs', `${K3S}/certs.d/_default`, `${K3S}/certs.d/docker.io`])
      t.equal(installed[`${place}/autoregistry-ca.crt`], proxy.ca, place);
    t.same(
      installed[`${K3S}/certs.d/docker.io/hosts.toml`]
        .match(/^ *ca = .*/gm)
        .map((line) => line.replace(/ # added.*/, '').trim()),
      [
        'ca = ["autoregistry-ca.crt", "mine.pem"]',
        'ca = ["autoregistry-ca.crt",',
        'ca = "autoregistry-ca.crt"',
        'ca = "a header"',
      ],
    );
    t.match(await install(['--root', path, proxy.caFile]), { code: 0, stdout: /^nothing to change\n$/ });
    t.same(snapshot(path), installed);
    t.equal((await install(['--root', path, '--uninstall'])).code, 0);
    t.same(snapshot(path), before);
  },
);

await t.test(
  'the CA comes from a URL, standard input or certs/ca.crt, in any encoding, and --sha256 is checked',
  async (t) => {
    const { fingerprint256 } = new X509Certificate(proxy.ca);
    const checkout = folder({ 'certs/ca.crt': proxy.ca, 'scripts/install-ca.sh': readFileSync(SCRIPT) });
    const ways = [
      (path) =>
        install(['--root', path, '--sha256', fingerprint256, `${proxy.url}/ca.crt`], {
          env: { PATH: applets, http_proxy: 'http://127.0.0.1:1' },
        }),
      (path) =>
        install(['--root', path, '--sha256', fingerprint256.replaceAll(':', '').toLowerCase(), '-'], {
          input: proxy.ca + otherCa.cert,
        }),
      (path) =>
        install(['--root', path, file(Buffer.from(`\ufeff${proxy.ca.replaceAll('\n', '\r\n')}`, 'utf16le'))]),
      (path) => attempt(['dash', join(checkout, 'scripts/install-ca.sh'), '--root', path]),
    ];
    for (const way of ways) {
      const path = folder();
      t.match(await way(path), { code: 0, stdout: /needs a restart/ });
      t.equal(snapshot(path)['etc/ssl/certs/autoregistry-ca.crt'], proxy.ca);
    }
    const path = folder();
    t.match(await install(['--root', path, '--sha256', fingerprint256, otherCa.certFile]), {
      code: 1,
      stderr: /has fingerprint/,
    });
    t.match(await install(['--root', path, otherCa.keyFile]), {
      code: 1,
      stderr: /no whole PEM certificate/,
    });
    t.match(await install(['--root', path, file(proxy.ca.replace(/\n.{64}\n/, '\n'))]), {
      code: 1,
      stderr: /no whole PEM certificate/,
    });
    t.match(await install(['--root', path, `${proxy.url}/missing`]), { code: 1, stderr: /cannot read/ });
    t.match(await install(['--nonsense']), { code: 2 });
    t.same(snapshot(path), {});
  },
);

await t.test('RHEL and Alpine get it where their tools look', async (t) => {
  for (const anchors of ['etc/pki/ca-trust/source/anchors', 'usr/local/share/ca-certificates']) {
    const path = folder({ [`${anchors}/.keep`]: '' });
    await install(['--root', path, proxy.caFile]);
    t.equal(snapshot(path)[`${anchors}/autoregistry-ca.crt`], proxy.ca);
  }
});

await t.test("Debian's own tool makes curl trust it, until --uninstall", async (t) => {
  expectWarnings(t, 'distrust');
  const trusts = async () =>
    (
      await attempt(['curl', '-s', '-x', proxy.url, 'https://a.registry.test/v2/'], {
        env: { CURL_CA_BUNDLE: undefined },
      })
    ).code === 0;
  t.notOk(await trusts());
  await run(['sh', SCRIPT, proxy.caFile]);
  t.ok(await trusts());
  await run(['sh', SCRIPT, '--uninstall']);
  t.notOk(await trusts());
});

for (const set of SETS) {
  await t.test(
    `${set} containerd trusts it from the next pull, also for hosts with their own folder`,
    async (t) => {
      const names = ['a', 'b', 'c', 'd'].map((host) => `${host}.registry.test/app:1`);
      for (const host of ['a', 'b', 'd'])
        await push(
          (path, options) => proxy.ask(`https://${host}.registry.test${path}`, options),
          'app:1',
          await image(),
        );
      const hosts = {
        'b.registry.test': `server = "https://b.registry.test"\nca = "${otherCa.certFile}"\n[host]\n`,
        'c.registry.test': '[host."https://a.registry.test"]\n  capabilities = ["pull", "resolve"]\n',
      };
      const node = await startNode(t, set, { env: { HTTPS_PROXY: proxy.url }, hosts });
      mkdirSync(join(node.certsDir, 'd.registry.test'));
      writeFileSync(join(node.certsDir, 'd.registry.test/own.crt'), otherCa.cert);
      for (const name of names) await t.rejects(node.pull(name), /x509/);
      const path = folder({
        'etc/containerd/config.toml':
          '[plugins."io.containerd.grpc.v1.cri".registry]\nconfig_path = "/certs.d"\n',
      });
      symlinkSync(node.certsDir, join(path, 'certs.d'));
      await install(['--root', path, proxy.caFile]);
      for (const name of names) await t.resolves(node.pull(name), name);
      await install(['--root', path, '--uninstall']);
      await t.rejects(node.pull(names[0]), /x509/);
    },
  );
}
