import { existsSync } from 'node:fs';
import { dirname } from 'node:path';
import type { Settings } from '../../base/settings/settings.js';
import { quote } from '../../base/text/shell-quote.js';
import { flagOf, hasUsualFolder, logFileIn, missingFile, nodeOf, slotsFor, upCommand } from './definition.js';
import { causeOfExit } from './log-file.js';
import { MANAGERS } from './managers/all.js';
import type { Manager, ServiceState, Slot } from './managers/manager.js';

export interface Installation extends ServiceState {
  manager: Manager;
  slot: Slot;
  /** It may differ from this command's, if the service was installed from a shell with other variables. */
  dataDir: string;
}

/** Asks each manager for this data folder's service. Those that run come first. */
export async function findInstalled(settings: Settings): Promise<Installation[]> {
  const found: Installation[] = [];
  const slots = slotsFor(settings);
  for (const manager of MANAGERS) {
    for (const slot of slots) {
      const state = await manager.read(slot);
      const named = state && flagOf(state, 'data-dir');
      if (state && (slot === slots[0] || named === settings.dataDir || (!named && hasUsualFolder(settings))))
        found.push({ ...state, manager, slot, dataDir: named ?? settings.dataDir });
    }
  }
  return found.sort((a, b) => Number(b.active) - Number(a.active));
}

export interface Outage {
  cause: string;
  fix: string;
  /** The service may well be running, but with another data folder than this command's. */
  isElsewhere?: boolean;
}

/** Why an installed service can't start at all, if that shows without trying. */
export function obstacleTo(service: Installation): Outage | undefined {
  const missing = service.text ? missingFile(service) : "the service's definition";
  return missing ? { cause: `${missing} is gone`, fix: upCommand(service) } : undefined;
}

/** Why a service is installed, and yet no proxy answers. */
export async function explainOutage(service: Installation): Promise<Outage> {
  const { manager, slot, active, enabled, dataDir } = service;
  if (dataDir !== dirname(slot.folder)) {
    const cause = `the service has the data folder ${dataDir}, but this shell's variables lead to ${dirname(slot.folder)}`;
    return { cause, fix: `add --data-dir ${quote(dataDir)}`, isElsewhere: true };
  }
  const obstacle = obstacleTo(service);
  if (obstacle) return obstacle;
  if (active) {
    const failure = await causeOfExit(logFileIn(slot.folder));
    return failure
      ? { cause: `the service can't start: ${failure}`, fix: 'mend that, and it starts by itself' }
      : { cause: 'the service is starting, or keeps crashing', fix: 'autoregistry logs' };
  }
  if (!(await manager.isAvailable()))
    return { cause: `your ${manager.name} is not running`, fix: `log in, or run: ${upCommand(service)}` };
  // On Windows it is the login script, and not a manager that keeps trying, that finds Node gone.
  const node = nodeOf(service);
  if (node && !existsSync(node))
    return { cause: `the service is stopped, and ${node} is gone`, fix: upCommand(service) };
  return { cause: `the service was ${enabled ? 'stopped' : 'switched off'}`, fix: upCommand(service) };
}
