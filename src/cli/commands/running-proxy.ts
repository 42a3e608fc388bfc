import { describeSettings, type ProxyDescription } from '../../app/control/description.js';
import { findHolder } from '../../app/control/folder-lock.js';
import type { Operations } from '../../app/control/operations.js';
import { remoteOperations } from '../../app/control/socket.js';
import type { Settings } from '../../base/settings/settings.js';
import { defaultTimeouts } from '../../base/timeouts.js';

export async function runningProxy({ dataDir }: Settings): Promise<Operations | undefined> {
  const socket = await findHolder(dataDir);
  return socket ? remoteOperations(socket) : undefined;
}

/**
 * Runs `work` through the running proxy, so that the store is not changed behind its back. If there is none, it
 * opens the store itself.
 */
export async function withOperations<T>(
  settings: Settings,
  work: (operations: Operations) => Promise<T>,
): Promise<T> {
  const running = await runningProxy(settings);
  if (running) return work(running);
  // Loaded only here, since it brings in the whole proxy and most commands find one running.
  const { openOffline } = await import('../../app/app.js');
  const session = await openOffline(settings, defaultTimeouts);
  return work(session.operations).finally(() => session.close());
}

/** Describes the running proxy. If there is none, it describes the one that these settings would start. */
export async function describeProxy(settings: Settings): Promise<ProxyDescription & { serving: boolean }> {
  const about = await (await runningProxy(settings))?.about();
  if (about) return { ...about, serving: true };
  for (const { port } of settings.listen) settings.registries.addOwnPort(port);
  return { ...describeSettings(settings), serving: false };
}
