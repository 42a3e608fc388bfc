import { copyFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { engines } from './engines.js';
import { attempt, folder, run, start, waitFor } from './processes.js';
import { expectWarningsFromNow } from './warnings.js';

/** A build context for a BusyBox image that prints its mark. */
export function context(mark, { files = {}, steps = '' } = {}) {
  const dockerfile = `FROM scratch\nCOPY busybox /bin/busybox\n${steps}\nCOPY mark /mark\nCMD ["/bin/busybox", "cat", "/mark"]\n`;
  const path = folder({ Dockerfile: dockerfile, mark, ...files });
  copyFileSync(join(engines, 'old/bin/busybox'), join(path, 'busybox'));
  return path;
}

/** An image with Debian's socat and its libraries, and no shell. */
export async function buildRelayImage(docker) {
  const socat = join(engines, 'old/usr/bin/socat');
  const path = folder({
    Dockerfile: 'FROM scratch\nCOPY socat /bin/\nCOPY lib /lib/\nCOPY lib/ld-linux* /lib64/\n',
    'lib/.keep': '',
  });
  copyFileSync(socat, join(path, 'socat'));
  for (const library of (await run(['ldd', socat])).match(/\/\S+/g))
    copyFileSync(library, join(path, 'lib', basename(library)));
  await docker('build', '-q', '-t', 'rig.test/socat:1', path);
  return 'rig.test/socat:1';
}

/** A real Docker daemon with its own data, and its CLI. */
export async function startDockerd(t, set, { env, netns, args = [], containerdStore = set === 'new' } = {}) {
  const home = folder({
    'daemon.json': JSON.stringify(containerdStore ? { features: { 'containerd-snapshotter': true } } : {}),
    'cli/config.json': JSON.stringify({
      cliPluginsExtraDirs: set === 'new' ? [join(engines, 'new/usr/libexec/docker/cli-plugins')] : [],
    }),
  });
  const socket = join(home, 'docker.sock');
  const host = `unix://${socket}`;
  const cliOptions = (options) => ({
    set,
    ...options,
    env: { DOCKER_HOST: host, DOCKER_CONFIG: join(home, 'cli'), ...options?.env },
  });
  const docker = (...words) => run(['docker', ...words], cliOptions());
  let daemon;

  Object.assign(docker, {
    set,
    host,
    socket,
    cliOptions,
    attempt: (...words) => attempt(['docker', ...words], cliOptions()),
    id: (name) => docker('inspect', '-f', '{{.Id}}', name),
    /** Everything that `docker images` shows. */
    listing: async () =>
      (
        await docker(
          'images',
          '--digests',
          '--no-trunc',
          '--format',
          '{{.Repository}} {{.Tag}} {{.Digest}} {{.ID}}',
        )
      )
        .split('\n')
        .sort(),
    async build(name, mark, options = {}) {
      const build = () => docker('build', '-q', '-t', name, ...(options.args ?? []), context(mark, options));
      // On a busy machine, Docker 28's garbage collector can take a snapshot from under BuildKit.
      const again = (before) => async (error) => {
        if (!/snapshot \S+ does not exist/.test(error.message)) throw error;
        await before?.();
        return build();
      };
      await build()
        .catch(again())
        .catch(again(() => docker('builder', 'prune', '-af')));
      return docker.id(name);
    },
    async start() {
      const paths = { 'config-file': 'daemon.json', 'data-root': 'data', 'exec-root': 'run', pidfile: 'pid' };
      const flags = Object.entries(paths).map(([flag, name]) => `--${flag}=${join(home, name)}`);
      daemon = start(
        [
          'dockerd',
          ...flags,
          '-H',
          host,
          '--iptables=false',
          '--bridge=none',
          '--ip-forward=false',
          '--shutdown-timeout=1',
          ...args,
        ],
        { set, env, netns },
      );
      await waitFor(
        () => `dockerd: ${daemon.output}`,
        () => docker('version'),
      );
    },
    stop(signal) {
      expectWarningsFromNow(/^no Docker daemon|^cannot (sweep|remove the) temporary tag/);
      return daemon.stop(signal);
    },
    signal: (signal) => daemon.child.kill(signal),
  });
  await docker.start();
  t.teardown(() => (docker.signal('SIGCONT'), docker.stop()));
  return docker;
}
