import { existsSync, readdirSync, realpathSync } from 'node:fs';
import { delimiter, dirname, resolve } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { orUndefined } from '../../base/errors.js';
import { findProgram, foldersOf } from '../../base/os/programs.js';
import { SERVICE_VARIABLES } from '../../base/settings/overrides.js';
import type { Settings } from '../../base/settings/settings.js';
import { readContext } from '../../cluster/kubernetes/kubeconfig.js';

export type Variables = Record<string, string>;

/**
 * The variables that the service needs to find the daemon, the network and the logins. A service manager passes on
 * almost none by itself.
 */
const KEPT =
  /^(HOME|NODE_EXTRA_CA_CERTS|REGISTRY_AUTH_FILE|CONTAINER_HOST|GNUPGHOME|PASSWORD_STORE_DIR|XDG_(CONFIG|DATA)_HOME|(DOCKER|AUTOREGISTRY(?!_SERVICE)|SSL_CERT|AWS|AZURE|CLOUDSDK|GOOGLE)_\w+|(HTTPS?|NO)_PROXY)$/i;
const PATHS =
  /^(AUTOREGISTRY_(CONFIG|DATA_DIR|CERTS_DIR|ACCESS_USERS)|DOCKER_(CONFIG|CERT_PATH)|NODE_EXTRA_CA_CERTS|SSL_CERT_FILE|REGISTRY_AUTH_FILE)$/;
/**
 * These choose the daemon and the settings. If the shell lacks one it is set to nothing, since the service manager's
 * own value would choose others.
 */
const NEVER_INHERITED = [
  ...['DOCKER_HOST', 'DOCKER_CONTEXT', 'DOCKER_CONFIG', 'DOCKER_TLS', 'DOCKER_TLS_VERIFY'],
  ...['AUTOREGISTRY_CONFIG', 'XDG_CONFIG_HOME'],
];
/** Folders that are on the PATH only for one shell, or for one run of an npm script. */
const PASSING_FOLDER = /fnm_multishells|node_modules/;

export const passwordVariables = ({ registries, store }: Settings): string[] =>
  [...registries.defined(), store].flatMap(({ credentials }) =>
    typeof credentials === 'string' ? [] : (credentials.passwordEnv ?? []),
  );

function lastingPath(path?: string): string {
  const lasting = foldersOf(path).map((folder) =>
    PASSING_FOLDER.test(folder) && existsSync(folder) ? realpathSync(folder) : folder,
  );
  const folders = [...lasting.filter((folder) => !PASSING_FOLDER.test(folder)), dirname(process.execPath)];
  return [...new Set(folders)].join(delimiter);
}

/** The shell's variables that the service gets. */
export function variablesFor(settings: Settings, env = process.env): Variables {
  const passwords = passwordVariables(settings);
  const kept = Object.entries(env).flatMap(([name, value]): [string, string][] =>
    value && (KEPT.test(name) || passwords.includes(name))
      ? [[name, PATHS.test(name) ? resolve(value) : value]]
      : [],
  );
  return {
    ...Object.fromEntries(NEVER_INHERITED.map((name) => [name, ''])),
    ...Object.fromEntries(kept.sort()),
    PATH: lastingPath(env.PATH),
    ...(env.SSH_AUTH_SOCK && { [SERVICE_VARIABLES.sshAgent]: env.SSH_AUTH_SOCK }),
  };
}

function programsIn(folder: string): string[] {
  const names = orUndefined(() => readdirSync(folder)) ?? [];
  return process.platform === 'win32' ? names.map((name) => name.replace(/\.\w+$/, '')) : names;
}

/** The programs that the proxy runs by name, beside credential helpers. */
export function programsFor({ connect }: Settings): string[] {
  const context = connect?.context && orUndefined(() => readContext(connect.context!, connect.kubeconfig));
  const { plugin, hasAuthProvider } = (context && context.user) || {};
  return ['ssh', ...(plugin ? [plugin.command] : hasAuthProvider ? ['kubectl'] : [])];
}

/** Whether the `wanted` PATH leads to a credential helper or one of `programs` that the `installed` one does not. */
function findsOtherPrograms(
  installed: string | undefined,
  wanted: string | undefined,
  programs: string[],
): boolean {
  const realPathOf = (name: string, path = ''): string | undefined => {
    const found = findProgram(name, path);
    return found && realpathSync(found);
  };
  return foldersOf(wanted)
    .flatMap(programsIn)
    .filter((name) => programs.includes(name) || name.startsWith('docker-credential-'))
    .some((name) => realPathOf(name, wanted) && realPathOf(name, wanted) !== realPathOf(name, installed));
}

/**
 * Whether a service would work the same with either. Each terminal may have a PATH and an ssh agent of its own, and
 * that alone is no reason for a restart.
 */
export function haveSameEffect(
  installed: Variables,
  wanted: Variables,
  usesSsh: boolean,
  programs: string[],
): boolean {
  const { sshAgent, id } = SERVICE_VARIABLES;
  const ignored = ['PATH', id, ...(usesSsh && wanted[sshAgent] ? [] : [sshAgent])];
  const rest = (all: Variables): Variables =>
    Object.fromEntries(Object.entries(all).filter(([name]) => !ignored.includes(name)));
  return (
    isDeepStrictEqual(rest(installed), rest(wanted)) &&
    !findsOtherPrograms(installed.PATH, wanted.PATH, programs)
  );
}
