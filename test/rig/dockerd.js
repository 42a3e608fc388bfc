import { once } from 'node:events';
import { copyFileSync } from 'node:fs';
import { request } from 'node:http';
import { basename, join } from 'node:path';
import { json } from 'node:stream/consumers';
import { engines } from './engines.js';
import { archiveOf } from './images.js';
import { attempt, file, folder, run, start, waitFor } from './processes.js';

const PLUGINS = join(engines, 'new/usr/libexec/docker/cli-plugins');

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
      cliPluginsExtraDirs: set === 'new' ? [PLUGINS] : [],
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
  /** Reads from the API, which costs a tenth of what the CLI does. */
  async function get(path) {
    const [response] = await once(request({ socketPath: socket, path, agent: false }).end(), 'response');
    const answer = await json(response);
    if (response.statusCode !== 200) throw new Error(`${path}: ${answer.message}`);
    return answer;
  }

  Object.assign(docker, {
    set,
    host,
    socket,
    cliOptions,
    attempt: (...words) => attempt(['docker', ...words], cliOptions()),
    id: async (name) => (await get(`/images/${name}/json`)).Id,
    topLayer: async (name) => (await get(`/images/${name}/json`)).RootFS.Layers.at(-1),
    /** Everything that `docker images` shows. */
    listing: async () =>
      (await get('/images/json?digests=1'))
        .map(({ Id, RepoTags, RepoDigests }) =>
          [Id, ...(RepoTags ?? []), ...(RepoDigests ?? [])].sort().join(' '),
        )
        .sort(),
    async build(name, mark, options = {}) {
      // Docker 28's CLI only hands a build to buildx, after it has run every plug-in to ask what it is.
      const builder = set === 'new' ? join(PLUGINS, 'docker-buildx') : 'docker';
      const build = () =>
        run(
          [builder, 'build', '-q', '-t', name, ...(options.args ?? []), context(mark, options)],
          cliOptions(),
        );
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
    load: async (name, made) => docker('load', '-i', file(await archiveOf(name, made))),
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
        () => get('/version'),
      );
    },
    stop: (signal) => daemon.stop(signal),
    signal: (signal) => daemon.child.kill(signal),
  });
  await docker.start();
  t.teardown(() => (docker.signal('SIGCONT'), docker.stop()));
  return docker;
}
