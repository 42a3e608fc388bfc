import { join } from 'node:path';
import { engines } from './engines.js';
import { attempt, folder, run, start, waitFor } from './processes.js';

const POLICY = JSON.stringify({ default: [{ type: 'insecureAcceptAnything' }] });

/** Registry tools with a home of their own, set to use a proxy. Podman is 4.3 in the old set and 5 in the new. */
export function tools(proxy, { set = 'old', env: more } = {}) {
  const home = folder({
    '.config/containers/policy.json': POLICY,
    'auth.json': '{}',
    'containers.conf': `[engine]\ncgroup_manager = "cgroupfs"\nevents_logger = "file"\nruntime = "runc"\nconmon_path = ["${engines}/old/usr/bin/conmon"]\n[engine.runtimes]\nrunc = ["${engines}/old/usr/sbin/runc"]\n`,
  });
  const env = {
    HOME: home,
    DOCKER_CONFIG: home,
    REGISTRY_AUTH_FILE: join(home, 'auth.json'),
    CONTAINERS_CONF: join(home, 'containers.conf'),
    ...(proxy && { HTTPS_PROXY: proxy.url, SSL_CERT_FILE: proxy.caFile }),
    ...(set === 'new' && { CONTAINERS_HELPER_BINARY_DIR: folder({ netavark: '#!/bin/false\n' }) }),
    ...more,
  };
  const podman = [
    set === 'new' ? join(engines, 'podman5/usr/bin/podman') : 'podman',
    '--root',
    join(home, 'root'),
    '--runroot',
    join(home, 'run'),
    '--tmpdir',
    join(home, 'tmp'),
    '--storage-driver',
    'vfs',
  ];
  const tool = (...prefix) =>
    Object.assign((...words) => run([...prefix, ...words], { env }), {
      attempt: (...words) => attempt([...prefix, ...words], { env }),
    });
  return {
    skopeo: tool('skopeo'),
    crane: tool('crane'),
    oras: tool('oras'),
    cosign: tool('cosign'),
    podman: tool(...podman),
    /** Podman's Docker-compatible service. Returns its address. */
    async startPodmanService(t) {
      const host = `unix://${home}/podman.sock`;
      const service = start([...podman, 'system', 'service', '--time=0', host], { env });
      t.teardown(() => service.stop('SIGKILL'));
      await waitFor(
        () => `podman: ${service.output}`,
        () => run(['docker', '-H', host, 'version']),
      );
      return host;
    },
  };
}
