import { randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { formatImageName, parseImageName } from '../../dist/base/oci/reference.js';
import { cri } from './cri.js';
import { file, folder, run, start, waitFor } from './processes.js';

export const fullName = (image) => formatImageName(parseImageName(image));

/** A cluster node: a containerd of its own, pulling through CRI as the kubelet does. */
export async function startNode(t, set, { proxy, env, hosts = {}, netns } = {}) {
  const certsDir = folder(
    Object.fromEntries(Object.entries(hosts).map(([host, text]) => [`${host}/hosts.toml`, text])),
  );
  const home = folder({
    'config.toml': `version = 2\n[plugins."io.containerd.grpc.v1.cri".registry]\n  config_path = "${certsDir}"\n`,
  });
  const socket = join(home, 'c.sock');
  const flags = [
    '--config',
    join(home, 'config.toml'),
    '--root',
    join(home, 'root'),
    '--state',
    join(home, 'state'),
    '--address',
    socket,
  ];
  const proxyEnv = proxy && { HTTPS_PROXY: proxy.url, SSL_CERT_FILE: proxy.caFile };
  const daemon = start(['containerd', ...flags], { set, netns, env: { ...proxyEnv, ...env } });
  t.teardown(() => daemon.stop('SIGKILL'));
  const images = cri(socket);
  await waitFor(
    () => `containerd: ${daemon.output}`,
    () => images.has('probe').then(() => true),
  );
  const ctr = (...words) => run(['ctr', '-a', socket, '-n', 'k8s.io', ...words], { set, env: proxyEnv });
  const node = {
    ...images,
    socket,
    certsDir,
    ctr,
    stop: () => daemon.stop('SIGKILL'),
    /** Gives what the image printed. That goes to a file, as ctr can close its pipes before it has read them. */
    async run(image, { asTyped = false } = {}) {
      const log = file('');
      await ctr('run', '--rm', `--log-uri=file://${log}`, asTyped ? image : fullName(image), randomUUID());
      return readFileSync(log, 'utf8').trim();
    },
    /** Pulls, runs, and returns what the image printed. */
    async pullAndRun(image, login) {
      await node.pull(image, login);
      return node.run(image);
    },
  };
  return node;
}

/** A hosts.toml that makes a URL the registry's server. */
export const serverAt = (url) => `server = "${url}"\n[host]\n`;
