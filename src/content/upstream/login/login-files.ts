import { homedir } from 'node:os';
import { join } from 'node:path';
import { type Credentials, decodeLogin } from '../../../base/oci/auth.js';
import { DOCKER_HUB, normalizeHost } from '../../../base/oci/reference.js';
import type { AuthEntry, DockerConfig } from '../../../base/settings/docker-config.js';

const HUB_SERVER = 'https://index.docker.io/v1/';

/** Where the login for a host is. */
export type CredentialPlace = { description: string } & (
  { helper: string; server: string } | { helper?: undefined; credentials?: Credentials }
);

/** Podman's files, in the order that it reads them. */
export function podmanAuthFiles(env: NodeJS.ProcessEnv, platform = process.platform): string[] {
  if (env.REGISTRY_AUTH_FILE) return [env.REGISTRY_AUTH_FILE];
  const runtime = env.XDG_RUNTIME_DIR
    ? join(env.XDG_RUNTIME_DIR, 'containers')
    : `/run/containers/${process.getuid?.()}`;
  const lasting = join(env.XDG_CONFIG_HOME || join(homedir(), '.config'), 'containers');
  return [...(platform === 'linux' ? [runtime] : []), lasting].map((folder) => join(folder, 'auth.json'));
}

/**
 * Picks the entry of `auths` or `credHelpers` for a repository. The best is the longest key whose path holds the
 * repository, and then the host itself. After those, Docker takes any other key with that host; Podman only one that
 * is a URL.
 */
function keyFor(keys: Iterable<string>, host: string, repository = '', tool = 'Docker'): string | undefined {
  const rank = (key: string): number => {
    const isUrl = /^https?:\/\//.test(key);
    const [name = '', ...path] = key.replace(/^https?:\/\//, '').split('/');
    if (normalizeHost(name) !== host) return 0;
    if (key === (host === DOCKER_HUB ? HUB_SERVER : host)) return 3;
    if (isUrl || path.length === 0) return 2;
    return `${repository}/`.startsWith(`${path.join('/')}/`) ? 3 + path.length : Number(tool === 'Docker');
  };
  return [...keys].filter((key) => rank(key) > 0).sort((a, b) => rank(b) - rank(a))[0];
}

function credentialsIn({ auth, username, password, identitytoken, registrytoken }: AuthEntry = {}):
  Credentials | undefined {
  if (registrytoken) return { registryToken: registrytoken };
  if (identitytoken) return { refreshToken: identitytoken };
  const login = auth ? decodeLogin(auth) : username && password ? { username, password } : undefined;
  return login && { ...login, password: login.password.replace(/^\0+|\0+$/g, '') };
}

/**
 * Where one config file keeps the login for a host. As with the docker CLI, `auths` is not used once a helper is
 * named.
 */
export function placeIn(
  config: DockerConfig,
  file: string,
  host: string,
  repository?: string,
  tool = 'Docker',
): CredentialPlace | undefined {
  const key = keyFor(config.auths.keys(), host, repository, tool);
  const helperKey = keyFor(config.credHelpers.keys(), host);
  const helper = helperKey === undefined ? config.credsStore : config.credHelpers.get(helperKey);
  const credentials = credentialsIn(config.auths.get(key ?? ''));
  if (helper && !(credentials && 'registryToken' in credentials)) {
    const server = host === DOCKER_HUB && tool === 'Docker' ? HUB_SERVER : (helperKey ?? key ?? host);
    return { description: `the proxy's, from docker-credential-${helper}`, helper, server };
  }
  return credentials && { description: `the proxy's, from ${file}`, credentials };
}
