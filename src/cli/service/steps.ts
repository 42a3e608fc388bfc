import { dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { ProxyDescription } from '../../app/control/description.js';
import { FolderInUse } from '../../app/control/folder-lock.js';
import { LATE, within } from '../../base/async/deadline.js';
import { formatAddress } from '../../base/net/addresses.js';
import { startDetached, succeeds } from '../../base/os/programs.js';
import type { Settings } from '../../base/settings/settings.js';
import { printable } from '../../base/text/terminal.js';
import { packageFile } from '../../package-files.js';
import { asFlags, logFileIn, serviceFolder, slotsFor } from './definition.js';
import { findRunning, POLL, type Running, stopHolder, waitUntilFree } from './holder.js';
import { findInstalled, type Installation } from './installed.js';
import { causeOfExit, sizeOfLog } from './log-file.js';
import type { Definition, Manager, Slot } from './managers/manager.js';
import type { Transaction } from './transaction.js';

// The steps that `up`, `down` and `doctor --fix` are made of, each with its undo.

const START_PATIENCE = 60_000;

/** What there is before a change. */
export interface Before {
  services: Installation[];
  running?: Running;
}

export async function observe(settings: Settings): Promise<Before> {
  const [services, running] = [await findInstalled(settings), await findRunning(settings.dataDir)];
  const [first] = services;
  if (!first || first.active || !running?.about.inBackground) return { services, running };
  // A service runs that its manager does not report. That is normal for the first release's supervisor.
  if (await first.manager.isAvailable())
    return { services: [{ ...first, active: true }, ...services.slice(1)], running };
  throw new Error(
    `cannot reach your ${first.manager.name}, which runs the proxy; try again in a login shell`,
  );
}

/** Waits until a proxy answers. If its log says after `logStart` why it ended, that is thrown. */
async function waitUntilUp(
  dataDir: string,
  logStart?: number,
  transaction?: Transaction,
): Promise<ProxyDescription> {
  const log = logFileIn(serviceFolder({ dataDir }));
  for (const end = Date.now() + START_PATIENCE; Date.now() < end; await sleep(POLL)) {
    transaction?.throwIfInterrupted();
    const running = await within(1000, findRunning(dataDir));
    if (running && running !== LATE) return running.about;
    const cause = logStart === undefined ? undefined : await causeOfExit(log, logStart);
    // A command may have held the data folder for a moment. The next try will get it.
    if (cause && cause !== printable(new FolderInUse(dataDir).message))
      throw new Error(`the proxy did not start: ${cause}`);
  }
  throw new Error(`the proxy did not answer in ${START_PATIENCE / 1000} s; see: autoregistry logs`);
}

async function startAndWait(
  manager: Manager,
  slot: Slot,
  transaction?: Transaction,
): Promise<ProxyDescription> {
  const logStart = await sizeOfLog(logFileIn(slot.folder));
  await manager.start(slot);
  return waitUntilUp(dirname(slot.folder), logStart, transaction);
}

async function restore(manager: Manager, slot: Slot, old?: Installation): Promise<void> {
  const now = await manager.read(slot);
  if (now?.text === old?.text && now?.enabled === old?.enabled) return;
  await (old?.text ? manager.write(slot, old) : manager.remove(slot));
}

/** Writes a definition over the `old` one. So even a command that is killed never leaves the user with none. */
export function install(
  transaction: Transaction,
  { manager, slot, old }: { manager: Manager; slot: Slot; old?: Installation },
  definition: Definition,
): Promise<void> {
  return transaction.step(() => manager.write(slot, definition), {
    what: old ? 'put the old service back' : 'remove the new service',
    run: () => restore(manager, slot, old),
  });
}

export function uninstall(transaction: Transaction, old: Installation): Promise<void> {
  const { manager, slot } = old;
  return transaction.step(() => manager.remove(slot), {
    what: 'put the service back',
    run: () => restore(manager, slot, old),
  });
}

export async function stopService(
  transaction: Transaction,
  old: Installation,
  { running }: Before,
): Promise<void> {
  const { manager, slot } = old;
  if (!old.active) return;
  await transaction.step(() => manager.stop(slot), {
    what: 'start the old service again',
    async run() {
      await restore(manager, slot, old);
      await (running?.about.inBackground ? startAndWait(manager, slot) : manager.start(slot));
    },
  });
}

export async function startService(
  transaction: Transaction,
  manager: Manager,
  slot: Slot,
): Promise<ProxyDescription> {
  const proxy = await transaction.step(() => startAndWait(manager, slot, transaction), {
    what: 'stop the service that failed',
    run: () => manager.stop(slot),
  });
  if (!proxy.inBackground) throw new Error('a proxy in a terminal took the data folder meanwhile');
  return proxy;
}

/** Runs a proxy like one that has ended, as far as its description goes. */
async function startLike(about: ProxyDescription, dataDir: string): Promise<void> {
  const flags = asFlags({
    config: about.settingsFile,
    'data-dir': dataDir,
    'certs-dir': dirname(about.caPath),
    listen: about.listen.map(formatAddress),
    registry: about.registries,
  });
  await startDetached([packageFile('cli.js'), 'serve', ...flags], dataDir);
}

/**
 * Frees the data folder and the port. A proxy in a terminal only stands by, and goes on where it is if the
 * transaction fails. An older release can't do that, so it is stopped, and then replaced by one in the background.
 */
export async function freeDataFolder(transaction: Transaction, settings: Settings): Promise<void> {
  const { dataDir } = settings;
  const [running, [{ stopSeconds }]] = [await findRunning(dataDir), slotsFor(settings)];
  if (!running || running.about.inBackground) return stopHolder(dataDir, stopSeconds);
  let standsBy = false;
  transaction.undoAfterUnlock({
    what: 'bring back the proxy that ran in a terminal',
    run: () => waitUntilUp(dataDir),
  });
  const free = async (): Promise<void> => {
    standsBy = await succeeds(running.operations.standBy());
    await (standsBy
      ? waitUntilFree(dataDir, stopSeconds, running.about.pid)
      : stopHolder(dataDir, stopSeconds));
  };
  await transaction.step(free, {
    what: 'start a proxy like the one that ran in a terminal',
    run: async () => standsBy || (await findRunning(dataDir)) || startLike(running.about, dataDir),
  });
}
