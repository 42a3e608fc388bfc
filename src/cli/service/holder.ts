import type { ProxyDescription } from '../../app/control/description.js';
import { findHolder } from '../../app/control/folder-lock.js';
import type { Operations } from '../../app/control/operations.js';
import { remoteOperations } from '../../app/control/socket.js';
import { eventually } from '../../base/async/deadline.js';
import { pidOfListener } from '../../base/os/socket-owner.js';

// Finds and stops the proxy that holds a data folder, whoever started it.

export const POLL = 50;

export interface Running {
  about: ProxyDescription;
  operations: Operations;
}

/** Undefined if no proxy serves, or if it does not answer. */
export async function findRunning(dataDir: string): Promise<Running | undefined> {
  const socket = await findHolder(dataDir);
  if (!socket) return undefined;
  const operations = remoteOperations(socket);
  const about = await operations.about().catch(() => undefined);
  return about && { about, operations };
}

export async function waitUntilFree(dataDir: string, seconds: number, pid?: number): Promise<void> {
  const socket = await findHolder(dataDir);
  if (socket && !(await eventually(seconds * 1000, async () => (await findHolder(dataDir)) !== socket, POLL)))
    throw new Error(`the running proxy${pid ? ` (pid ${pid})` : ''} does not stop; end it, and try again`);
}

/** Asks the proxy to stop, and waits until it has. A holder that does not answer may be a command, and is waited for. */
export async function stopHolder(dataDir: string, seconds: number): Promise<void> {
  const [socket, running] = [await findHolder(dataDir), await findRunning(dataDir)];
  if (!socket) return;
  const pid = running?.about.pid ?? (await pidOfListener(socket, running?.about.port ?? 0));
  if (running?.about.pid) await running.operations.stop().catch(() => undefined);
  // Version 0.1 tells no pid and has no `stop`, so it gets a signal.
  else if (running && pid) process.kill(pid, 'SIGTERM');
  await waitUntilFree(dataDir, seconds, pid);
}
