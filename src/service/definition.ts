import { existsSync, realpathSync } from 'node:fs';
import { basename, delimiter, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { hashName } from '../oci/digest.js';
import { SERVICE_LOG_VARIABLE } from '../settings/overrides.js';
import { type Settings, userFolders, userSettingsFile } from '../settings/settings.js';

/** The command that runs in the background, with its environment. */
export interface Service {
  /** Differs by data folder, so that two proxies can be up at once. */
  name: string;
  command: string[];
  env: Record<string, string>;
  folder: string;
  logFile: string;
  /** Set if the command has `--certs-dir`. */
  certsDir?: string;
}

/**
 * The variables that the service needs to find the daemon, the network and the logins. A service manager passes on
 * almost none by itself.
 */
const KEPT =
  /^(PATH|HOME|NODE_EXTRA_CA_CERTS|REGISTRY_AUTH_FILE|CONTAINER_HOST|GNUPGHOME|PASSWORD_STORE_DIR|XDG_(CONFIG|DATA)_HOME|(DOCKER|AUTOREGISTRY|SSL_CERT|AWS|AZURE|CLOUDSDK|GOOGLE)_\w+|(HTTPS?|NO)_PROXY)$/i;
const PATHS =
  /^(AUTOREGISTRY_(CONFIG|DATA_DIR|CERTS_DIR|ACCESS_USERS)|DOCKER_(CONFIG|CERT_PATH)|NODE_EXTRA_CA_CERTS|SSL_CERT_FILE|REGISTRY_AUTH_FILE)$/;

export const serviceFolder = ({ dataDir }: Pick<Settings, 'dataDir'>): string => join(dataDir, 'service');
export const logFileOf = (settings: Pick<Settings, 'dataDir'>): string =>
  join(serviceFolder(settings), 'autoregistry.log');

/**
 * The path to run Node by. A package manager's link on the PATH survives an upgrade, but the versioned path behind
 * it does not.
 */
function lastingNode(env: NodeJS.ProcessEnv): string {
  const links = (env.PATH ?? '')
    .split(delimiter)
    .map((folder) => resolve(folder, basename(process.execPath)));
  const isLasting = (link: string): boolean =>
    !/multishells|node_modules/.test(link) && existsSync(link) && realpathSync(link) === process.execPath;
  return links.find(isLasting) ?? process.execPath;
}

/**
 * Defines a service that runs `serve` with the settings that this command sees. `certsDir` keeps the CA of a proxy
 * that is being replaced.
 */
export function defineService(
  settings: Settings,
  certsDir = settings.source.flags.certsDir,
  env = process.env,
): Service {
  const { flags } = settings.source;
  const passwords = [...settings.registries.defined(), settings.store].flatMap(({ credentials }) =>
    typeof credentials === 'string' ? [] : (credentials.passwordEnv ?? []),
  );
  const variables = Object.entries(env).flatMap(([name, value]): [string, string][] =>
    value && (KEPT.test(name) || passwords.includes(name))
      ? [[name, PATHS.test(name) ? resolve(value) : value]]
      : [],
  );
  const options = {
    config: settings.file === userSettingsFile() ? undefined : settings.file,
    'data-dir': settings.dataDir,
    'certs-dir': certsDir && resolve(certsDir),
    listen: flags.listen,
    registry: flags.registry,
    'log-format': flags.logFormat,
  };
  const args = Object.entries(options).flatMap(([name, values]) =>
    [values ?? []].flat().map((value) => `--${name}=${value}`),
  );
  const logFile = logFileOf(settings);
  return {
    name:
      settings.dataDir === userFolders().data
        ? 'autoregistry'
        : `autoregistry-${hashName(settings.dataDir).slice(0, 8)}`,
    command: [lastingNode(env), fileURLToPath(new URL('../cli.js', import.meta.url)), 'serve', ...args],
    env: { ...Object.fromEntries(variables.sort()), [SERVICE_LOG_VARIABLE]: logFile },
    folder: serviceFolder(settings),
    logFile,
    ...(certsDir && { certsDir: resolve(certsDir) }),
  };
}
