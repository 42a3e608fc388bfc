import { randomUUID } from 'node:crypto';
import { mkdir, readFile, realpath, rm, stat, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import type { ProxyDescription } from '../../app/control/description.js';
import { messageOf } from '../../base/errors.js';
import type { Flags } from '../../base/settings/overrides.js';
import { loadSettings, type Settings, userSettingsFile } from '../../base/settings/settings.js';
import { editedBytes } from '../../base/text/text-file.js';
import { moveIntoPlace, unlessMissing } from '../../content/store/disk/files.js';

/**
 * Edits the settings file. The result is written to a draft and loaded first, so that a bad edit never replaces a
 * good file.
 */
export async function saveSettings(
  file: string,
  edit: (text: string) => string,
  flags: Flags,
): Promise<void> {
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

/** The running proxy's settings file is the one to edit, whichever folder the command is run in. */
export function fileToEdit(
  settings: Settings,
  proxy: ProxyDescription & { serving: boolean },
  { config }: Flags,
): string {
  return (proxy.serving && !config ? proxy.settingsFile : settings.file) ?? userSettingsFile();
}
