import { UsageError } from '../../base/errors.js';
import { editRegistries, type RegistryEdit } from '../../base/settings/edit-registries.js';
import type { Flags } from '../../base/settings/overrides.js';
import type { Settings } from '../../base/settings/settings.js';
import { parseRegistryName } from '../../base/settings/values.js';
import { fileToEdit, saveSettings } from './edit-settings.js';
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

export async function changeRegistries(
  settings: Settings,
  change: keyof RegistryEdit,
  hosts: string[],
  options: Reporting & Flags,
): Promise<void> {
  const names = namesOf(hosts);
  const proxy = await describeProxy(settings);
  const file = fileToEdit(settings, proxy, options);
  const unknown = change === 'remove' && names.find((name) => !proxy.registries.includes(name));
  if (unknown)
    throw new UsageError(`${unknown} is not configured; these are: ${proxy.registries.join(', ')}`);
  const ports = proxy.listen.map(({ port }) => port);
  await saveSettings(file, (text) => editRegistries(text, { [change]: names }, ports), options);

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
