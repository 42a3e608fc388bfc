import { existsSync } from 'node:fs';
import { rm, stat } from 'node:fs/promises';
import { homedir, userInfo } from 'node:os';
import { basename, dirname, join } from 'node:path';
import { isListening } from '../../../app/control/folder-lock.js';
import { orUndefined } from '../../../base/errors.js';
import { runSystem } from '../../../base/os/programs.js';
import { type Manager, readDefinition, type Slot, writeDefinition } from './manager.js';
import { parseUnit, renderUnit } from './systemd-unit.js';

const unitOf = ({ name }: Slot): string => `${name}.service`;
/** The link by which `systemctl enable` has a unit start at login. */
const loginLinkOf = (path: string): string => join(dirname(path), 'default.target.wants', basename(path));
const hasOwnHome = (): boolean => orUndefined(userInfo)?.homedir === homedir();

/**
 * The runtime folder of the user's systemd, if that runs. Under su, sudo or cron, XDG_RUNTIME_DIR is unset or another
 * user's. With a HOME of its own, a command is meant to be apart from the user's real services.
 */
async function findRuntimeFolder(): Promise<string | undefined> {
  const uid = process.getuid?.();
  for (const folder of [process.env.XDG_RUNTIME_DIR, hasOwnHome() && `/run/user/${uid}`]) {
    if (!folder || (await stat(folder).catch(() => undefined))?.uid !== uid) continue;
    if (await isListening(join(folder, 'systemd', 'private'))) return folder;
  }
  return undefined;
}

async function systemctl(args: string[], timeout?: number): Promise<string> {
  const folder = await findRuntimeFolder();
  if (!folder) throw new Error("the user's systemd is not running; log in, and try again");
  const env = { XDG_RUNTIME_DIR: folder, DBUS_SESSION_BUS_ADDRESS: undefined };
  return runSystem(['systemctl', '--user', ...args], { env, timeout });
}

const isAvailable = async (): Promise<boolean> => (await findRuntimeFolder()) !== undefined;

/** Where systemd looks for the unit. It is asked, since the shell may have another XDG_CONFIG_HOME. */
async function pathOf(slot: Slot): Promise<string> {
  if (!(await isAvailable())) {
    const paths = [join(homedir(), '.config'), process.env.XDG_CONFIG_HOME || []]
      .flat()
      .map((folder) => join(folder, 'systemd', 'user', unitOf(slot)));
    return paths.find((path) => existsSync(path)) ?? paths[0]!;
  }
  const searched = await systemctl(['show', '--value', '--property=UnitPath']);
  const [, config] = /^"?([^]*?)\/systemd\/user\.control/.exec(searched) ?? [];
  const folder = config?.replace(/\\([^])/g, '$1') ?? join(homedir(), '.config');
  return join(folder, 'systemd', 'user', unitOf(slot));
}

async function isActive(slot: Slot): Promise<boolean> {
  if (!(await isAvailable())) return false;
  const state = await systemctl(['show', '--value', '--property=ActiveState', unitOf(slot)]);
  return !['inactive', 'failed'].includes(state.trim());
}

export const systemd: Manager = {
  name: 'systemd',
  promise:
    'systemd starts it again after a crash and at each login; to run it while you are logged out: loginctl enable-linger',
  isAvailable,
  render: renderUnit,
  async read(slot) {
    const path = await pathOf(slot);
    const [text = '', active] = [await readDefinition(path), await isActive(slot)];
    if (!text && !active) return undefined;
    return { ...parseUnit(text), text, active, enabled: existsSync(loginLinkOf(path)) };
  },
  async write(slot, { text, enabled }) {
    const path = await pathOf(slot);
    await writeDefinition(path, text);
    await systemctl(['daemon-reload']);
    if (enabled !== existsSync(loginLinkOf(path)))
      await systemctl([enabled ? 'enable' : 'disable', unitOf(slot)]);
  },
  async remove(slot) {
    const path = await pathOf(slot);
    // This is all that `systemctl disable` would do, and it also works while systemd is not running.
    for (const file of [loginLinkOf(path), path]) await rm(file, { force: true });
    if (await isAvailable()) await systemctl(['daemon-reload']);
  },
  async start(slot) {
    await systemctl(['start', unitOf(slot)]);
  },
  async stop(slot) {
    if (await isActive(slot)) await systemctl(['stop', unitOf(slot)], (slot.stopSeconds + 60) * 1000);
  },
};
