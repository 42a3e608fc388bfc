import { detached } from './detached.js';
import { launchd } from './launchd.js';
import type { Manager } from './manager.js';
import { systemd } from './systemd.js';
import { windows } from './windows.js';

/** The managers that this system may have, best first. The last is always available. */
export const MANAGERS: Manager[] =
  process.platform === 'win32' ? [windows] : [process.platform === 'darwin' ? launchd : systemd, detached];

export async function bestManager(): Promise<Manager> {
  for (const manager of MANAGERS) if (await manager.isAvailable()) return manager;
  return detached;
}
