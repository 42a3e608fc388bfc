import { randomUUID } from 'node:crypto';
import { mkdir, readFile, realpath, rm, stat, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { messageOf, UsageError } from '../errors.js';
import { editRegistries, type RegistryEdit } from '../settings/edit-registries.js';
import type { Flags } from '../settings/overrides.js';
import { loadSettings, type Settings, userSettingsFile } from '../settings/settings.js';
import { parseRegistryName } from '../settings/values.js';
import { moveIntoPlace, unlessMissing } from '../store/disk/files.js';
import { editedBytes } from '../text/text-file.js';
import { report, type Reporting } from './output.js';
import { describeProxy, runningProxy } from './running-proxy.js';

function namesOf(hosts: string[]): string[] {
  return hosts.map((host) => {
    const name = parseRegistryName(host);
    if (!name)
      throw new UsageError(`"${host}" is not a registry host like ghcr.io, localhost:5000 or "*.azurecr.io"`);
    return name;
  });
}

/**
 * Edits the settings file. The result is written to a draft and loaded first, so that a bad edit never replaces a
 * good file.
 */
async function save(file: string, edit: (text: string) => string, flags: Flags): Promise<void> {
  const path = (await realpath(file).catch(unlessMissing)) ?? file;
  const [original, stats] = [
    await readFile(path).catch(unlessMissing),
    await stat(path).catch(unlessMissing),
  ];
  const draft = `${path}.${randomUUID()}`;
  await mkdir(dirname(path), { recursive: true });
  try {
    await writeFile(draft, editedBytes(original ?? Buffer.alloc(0), edit), {
      mode: stats?.mode,
      flush: true,
    });
    await loadSettings({ ...flags, config: draft });
    await moveIntoPlace(draft, path);
  } catch (cause) {
    throw new Error(`cannot change ${file}: ${messageOf(cause).replaceAll(draft, file)}`, { cause });
  } finally {
    await rm(draft, { force: true });
  }
}

export async function changeRegistries(
  settings: Settings,
  change: keyof RegistryEdit,
  hosts: string[],
  options: Reporting & Flags,
): Promise<void> {
  const names = namesOf(hosts);
  const proxy = await describeProxy(settings);
  // The running proxy's settings file is the one to edit, whichever folder this command is run in.
  const theirs = proxy.serving && !options.config;
  const file = (theirs ? proxy.settingsFile : settings.file) ?? userSettingsFile();
  const unknown = change === 'remove' && names.find((name) => !proxy.registries.includes(name));
  if (unknown)
    throw new UsageError(`${unknown} is not configured; these are: ${proxy.registries.join(', ')}`);
  const ports = proxy.listen.map(({ port }) => port);
  await save(file, (text) => editRegistries(text, { [change]: names }, ports), options);

  const running = await runningProxy(settings);
  await running?.reloadSettings();
  const registries = (await running?.about())?.registries;
  const unchanged = registries && names.find((name) => registries.includes(name) !== (change === 'add'));
  if (unchanged)
    throw new Error(
      `${file} is changed, but the running proxy has ${unchanged} from a flag, a variable, docker.followBuilds or another file`,
    );
  report(
    options,
    { file, [change === 'add' ? 'added' : 'removed']: names, applied: Boolean(registries) },
    () =>
      `${change === 'add' ? 'Added' : 'Removed'} ${names.join(', ')} in ${file}${registries ? ', and the running proxy uses it' : ''}.`,
  );
}
