import { existsSync } from 'node:fs';
import { join } from 'node:path';
import * as z from 'zod';
import { orUndefined } from '../../base/errors.js';
import { digestOf, hexOf } from '../../base/oci/digest.js';
import { parseJson } from '../../base/oci/manifest.js';
import type { DockerConfigFile } from '../../base/settings/docker-config.js';
import { readTextIfPresent } from '../../base/text/text-file.js';

export interface DaemonAddress {
  url: string;
  /** Where the address came from, such as `DOCKER_HOST`, for the log and `doctor`. */
  source: string;
  /** It is the docker CLI's current context, which the user may have chosen only to look at a server. */
  isContext?: boolean;
  /** The folder with ca.pem, cert.pem and key.pem. */
  tls?: { folder: string; verify: boolean };
}

export interface DockerEnvironment {
  env: NodeJS.ProcessEnv;
  platform: NodeJS.Platform;
  home: string;
  config: DockerConfigFile;
}

/** Whether the daemon is on this machine, or in a VM on it. */
export const isOnThisMachine = ({ url }: DaemonAddress): boolean => /^(unix|npipe):/.test(url);

/** Whether a setting or a variable names the daemon, so that `docker context use` has no say. */
export const isFixed = (setting: string | undefined, { env }: DockerEnvironment): boolean =>
  Boolean(setting || env.DOCKER_HOST || env.DOCKER_CONTEXT);

const contextFile = z.object({
  Endpoints: z.object({ docker: z.object({ Host: z.string(), SkipTLSVerify: z.boolean().optional() }) }),
});

function fromHost(host: string, source: string, { env, config }: DockerEnvironment): DaemonAddress {
  const url = host.includes('://') ? host : `${host.startsWith('/') ? 'unix' : 'tcp'}://${host}`;
  if (!env.DOCKER_TLS_VERIFY && !env.DOCKER_TLS) return { url, source };
  return {
    url,
    source,
    tls: { folder: env.DOCKER_CERT_PATH || config.folder, verify: Boolean(env.DOCKER_TLS_VERIFY) },
  };
}

function fromContext(name: string, { config }: DockerEnvironment): DaemonAddress {
  const id = hexOf(digestOf(name));
  const text = readTextIfPresent(
    join(config.folder, 'contexts', 'meta', id, 'meta.json'),
    'the Docker context',
  );
  const endpoint = contextFile.safeParse(parseJson(text ?? '')).data?.Endpoints.docker;
  if (!endpoint) throw new Error(`the Docker context "${name}" does not exist; see: docker context ls`);
  const folder = join(config.folder, 'contexts', 'tls', id, 'docker');
  const tls =
    existsSync(folder) || endpoint.SkipTLSVerify ? { folder, verify: !endpoint.SkipTLSVerify } : undefined;
  return { url: endpoint.Host, source: `Docker context ${name}`, tls };
}

function usualAddresses({ env, platform, home }: DockerEnvironment): DaemonAddress[] {
  if (platform === 'win32') {
    const pipes = {
      docker_engine: 'Docker',
      dockerDesktopLinuxEngine: 'Docker Desktop',
      'podman-machine-default': 'Podman',
    };
    return Object.entries(pipes).map(([pipe, owner]) => ({
      url: `npipe:////./pipe/${pipe}`,
      source: `${owner}'s usual pipe`,
    }));
  }
  const runtime = env.XDG_RUNTIME_DIR;
  const sockets: [string, string | undefined][] = [
    ['Docker', '/var/run/docker.sock'],
    ['Docker Desktop', `${home}/.docker/run/docker.sock`],
    ['Docker Desktop', `${home}/.docker/desktop/docker.sock`],
    ['rootless Docker', runtime && `${runtime}/docker.sock`],
    ['Colima', `${home}/.colima/default/docker.sock`],
    ['Colima', `${home}/.config/colima/default/docker.sock`],
    ['OrbStack', `${home}/.orbstack/run/docker.sock`],
    ['Rancher Desktop', `${home}/.rd/docker.sock`],
    ['Podman', runtime && `${runtime}/podman/podman.sock`],
    ['Podman', `${home}/.local/share/containers/podman/machine/podman.sock`],
    ['Podman', '/run/podman/podman.sock'],
  ];
  return sockets.flatMap(([owner, path]) =>
    path ? [{ url: `unix://${path}`, source: `${owner}'s usual socket` }] : [],
  );
}

/**
 * Finds the daemon's address as the docker CLI does. If nothing names one, it gives all the usual sockets, to be
 * tried in order.
 */
export function daemonAddresses(
  setting: string | undefined,
  environment: DockerEnvironment,
): DaemonAddress[] {
  const { env, config } = environment;
  if (setting) return [fromHost(setting, 'docker.host', environment)];
  if (env.DOCKER_HOST) return [fromHost(env.DOCKER_HOST.trim(), 'DOCKER_HOST', environment)];
  // The docker CLI also goes on without a config.json that it can't read.
  const context = env.DOCKER_CONTEXT || orUndefined(() => config.read().currentContext);
  if (!context || context === 'default') return usualAddresses(environment);
  return [{ ...fromContext(context, environment), isContext: !env.DOCKER_CONTEXT }];
}
