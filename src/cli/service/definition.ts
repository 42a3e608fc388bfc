import { existsSync, realpathSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { hashName } from '../../base/oci/digest.js';
import { foldersOf } from '../../base/os/programs.js';
import { SERVICE_VARIABLES } from '../../base/settings/overrides.js';
import { type Settings, userFolders, userSettingsFile } from '../../base/settings/settings.js';
import { pasteable } from '../../base/text/shell-quote.js';
import type { ManagerName, Program, Slot } from './managers/manager.js';
import { LAUNCHER } from './package-copy.js';
import { variablesFor } from './variables.js';

const USUAL_NAME = 'autoregistry';
/** Seconds that a stopping proxy gets beyond its drain, to remove its temporary tags and its relay. */
const CLEAN_UP = 15;

export const serviceFolder = ({ dataDir }: Pick<Settings, 'dataDir'>): string => join(dataDir, 'service');
export const logFileIn = (folder: string): string => join(folder, 'autoregistry.log');

export const hasUsualFolder = ({ dataDir }: Settings): boolean => dataDir === userFolders().data;

/**
 * The names that this data folder's service may have, with the one for a new service first. Each folder has a name
 * of its own, so that two proxies can be up at once. Which folder is the usual one depends on the shell.
 */
export function slotsFor(settings: Settings): [Slot, Slot] {
  const [usual, own] = [USUAL_NAME, `${USUAL_NAME}-${hashName(settings.dataDir).slice(0, 8)}`].map(
    (name) => ({
      name,
      folder: serviceFolder(settings),
      stopSeconds: Math.ceil(settings.drainSeconds) + CLEAN_UP,
    }),
  ) as [Slot, Slot];
  return hasUsualFolder(settings) ? [usual, own] : [own, usual];
}

/**
 * The path to run Node by. A package manager's link on the PATH survives an upgrade, but the versioned path behind
 * it does not.
 */
function lastingNode(path?: string): string {
  const links = foldersOf(path).map((folder) => join(folder, basename(process.execPath)));
  return (
    links.find((link) => existsSync(link) && realpathSync(link) === process.execPath) ?? process.execPath
  );
}

function startOf(copy: string, node: string): string[] {
  if (process.platform === 'win32') return [node, join(copy, 'dist', 'cli.js')];
  // macOS lists a login item under its program's name. Linux may forbid running programs from the data folder.
  return [...(process.platform === 'darwin' ? [] : ['/bin/sh']), join(copy, LAUNCHER), node];
}

export const asFlags = (options: Record<string, string | string[] | undefined>): string[] =>
  Object.entries(options).flatMap(([name, values]) =>
    [values ?? []].flat().map((value) => `--${name}=${value}`),
  );

/**
 * Defines a service that runs `serve` from a `copy` of the package, with the settings that this command sees.
 * `certsDir` keeps the CA of a proxy that is being replaced.
 */
export function defineService(
  settings: Settings,
  manager: ManagerName,
  copy: string,
  certsDir = settings.source.flags.certsDir,
): Program {
  const { flags } = settings.source;
  const args = asFlags({
    config: settings.file === userSettingsFile() ? undefined : settings.file,
    'data-dir': settings.dataDir,
    'certs-dir': certsDir && resolve(certsDir),
    listen: flags.listen,
    registry: flags.registry,
    'log-format': flags.logFormat,
  });
  const env = variablesFor(settings);
  const command = [...startOf(copy, lastingNode(env.PATH)), 'serve', ...args];
  const id = `${manager} ${hashName(JSON.stringify([command, env])).slice(0, 12)}`;
  const log = logFileIn(serviceFolder(settings));
  return { command, env: { ...env, [SERVICE_VARIABLES.id]: id, [SERVICE_VARIABLES.log]: log } };
}

export const nodeOf = ({ command }: Program): string | undefined =>
  command[command.findIndex((word) => word.endsWith(LAUNCHER)) + 1];

export const flagsOf = ({ command }: Program): string[] => command.slice(command.indexOf('serve') + 1);

export const flagOf = (program: Program, name: string): string | undefined =>
  flagsOf(program)
    .findLast((flag) => flag.startsWith(`--${name}=`))
    ?.replace(/^[^=]*=/, '');

/** The `up` that installs this service again, with its flags. */
export function upCommand(program: Program): string {
  const args = flagsOf(program).filter((flag) => flag !== `--data-dir=${userFolders().data}`);
  return pasteable({ program: 'autoregistry', args: ['up', ...args] });
}

/** A file that the service can't start without, if one is gone. Its Node counts only if it can't look for another. */
export function missingFile({ command }: Program): string | undefined {
  const files = command.slice(0, command.indexOf('serve'));
  const launcher = files.find((file) => file.endsWith(LAUNCHER));
  const needed = launcher ? [launcher] : files.slice(process.platform === 'win32' ? 1 : 0);
  return needed.find((file) => !existsSync(file));
}
