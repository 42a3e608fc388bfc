import { openOffline } from '../app.js';
import type { Settings } from '../config/settings.js';
import { remoteOperations } from '../proxy/control-socket.js';
import { describeSettings, type ProxyDescription } from '../proxy/description.js';
import type { Operations } from '../proxy/operations.js';
import { findHolder } from '../store/folder-lock.js';

export async function runningProxy({ dataDir }: Settings): Promise<Operations | undefined> {
  const socket = await findHolder(dataDir);
  return socket ? remoteOperations(socket) : undefined;
}

/** Asks the running proxy, so that nothing is changed under it; or, if there is none, opens the store. */
export async function withOperations<T>(
  settings: Settings,
  work: (operations: Operations) => Promise<T>,
): Promise<T> {
  const running = await runningProxy(settings);
  if (running) return work(running);
  const session = await openOffline(settings);
  return work(session.operations).finally(() => session.close());
}

/** The running proxy's own account; or, if there is none, what it would be with these settings. */
export async function describeProxy(settings: Settings): Promise<ProxyDescription & { serving: boolean }> {
  const about = await (await runningProxy(settings))?.about();
  if (about) return { ...about, serving: true };
  for (const { port } of settings.listen) settings.registries.addOwnPort(port);
  return { ...describeSettings(settings), serving: false };
}
