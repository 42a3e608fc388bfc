import { rm } from 'node:fs/promises';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { runSystem, succeeds } from '../../../base/os/programs.js';
import { logFileIn } from '../definition.js';
import { detached, supervisorOf } from './detached.js';
import { type Manager, type Program, type Slot, writeDefinition } from './manager.js';
import { parseServiceFile } from './supervisor-files.js';

const RUN_KEY = 'HKCU\\Software\\Microsoft\\Windows\\CurrentVersion\\Run';

/** The name has a space, since conhost keeps the quotes only around an argument that has one. */
const scriptUnder = (localAppData: string, { name }: Slot): string =>
  join(localAppData, 'autoregistry', `start ${name}.cmd`);
const scriptOf = (slot: Slot): string =>
  scriptUnder(process.env.LOCALAPPDATA || join(homedir(), 'AppData', 'Local'), slot);

const hasEntry = ({ name }: Slot): Promise<boolean> =>
  succeeds(runSystem(['reg', 'query', RUN_KEY, '/v', name]));

async function addEntry(slot: Slot): Promise<void> {
  // Windows allows 260 characters here. So the paths are in a script, and cmd fills in that script's own folder.
  const line = `conhost.exe --headless cmd.exe /d /c call "${scriptUnder('%LOCALAPPDATA%', slot)}"`;
  await runSystem(['reg', 'add', RUN_KEY, '/v', slot.name, '/t', 'REG_SZ', '/d', line, '/f']);
}

async function removeEntry(slot: Slot): Promise<void> {
  if (await hasEntry(slot)) await runSystem(['reg', 'delete', RUN_KEY, '/v', slot.name, '/f']);
}

/** A path for a script. The user's name is the likeliest part not to be ASCII, so cmd fills that in itself. */
function literal(path: string): string {
  const profile = process.env.USERPROFILE;
  const isInProfile = profile && path.toLowerCase().startsWith(`${profile.toLowerCase()}\\`);
  return isInProfile ? `%USERPROFILE%${literal(path.slice(profile.length))}` : path.replaceAll('%', '%%');
}

/** Starts the supervisor with the service's Node. If that is gone, it takes the PATH's, or another version beside it. */
function loginScript({ folder }: Slot, program: Program): string {
  const node = literal(program.command[0] ?? '');
  const [, versions, below] = /^(.*)\\v?\d+\.\d+\.\d+(\\.*)$/.exec(node) ?? [];
  const complaint = 'autoregistry: Node is gone, and no other was found; install Node 20 or later';
  return [
    '@echo off',
    // cmd reads each line in the console's code page, and this file is in UTF-8.
    'chcp 65001 >nul',
    'setlocal DisableDelayedExpansion',
    `set "node=${node}"`,
    'if not exist "%node%" for %%n in (node.exe) do if not "%%~$PATH:n"=="" set "node=%%~$PATH:n"',
    ...(versions
      ? [
          `set "versions=${versions}"`,
          `if not exist "%node%" cd /d "%versions%" && for /d %%v in (*) do if exist "%%v${below}" set "node=%versions%\\%%v${below}"`,
        ]
      : []),
    `if not exist "%node%" echo ${complaint}>>"${literal(logFileIn(folder))}"`,
    `cd /d "${literal(folder)}"`,
    // The exit is on the same line, as cmd would otherwise read on in a file that may have been replaced by then.
    `"%node%" "${literal(supervisorOf(program))}" "${literal(folder)}" & exit /b`,
    '',
  ].join('\r\n');
}

/** Starts the supervisor at login through the registry's Run key, since a scheduled task would need an administrator. */
export const windows: Manager = {
  ...detached,
  name: 'windows',
  promise: 'it starts again after a crash and at each login',
  async read(slot) {
    const [state, enabled] = [await detached.read.call(this, slot), await hasEntry(slot)];
    if (state) return { ...state, enabled };
    return enabled ? { command: [], env: {}, text: '', active: false, enabled } : undefined;
  },
  async write(slot, definition) {
    await detached.write(slot, definition);
    await writeDefinition(scriptOf(slot), loginScript(slot, parseServiceFile(definition.text)!.service));
    await (definition.enabled ? addEntry(slot) : removeEntry(slot));
  },
  async remove(slot) {
    await removeEntry(slot);
    await rm(scriptOf(slot), { force: true });
    await detached.remove(slot);
  },
};
