import { Cleanup } from './async/cleanup.js';
import type { Settings } from './config/settings.js';
import { startServer } from './proxy/assemble.js';
import { controlServer } from './proxy/control-socket.js';
import { constraintsFor, warnOfForbiddenHosts } from './proxy/description.js';
import { clusterOperations, type Operations, storeOperations } from './proxy/operations.js';
import { assembleSources } from './resolve/assemble.js';
import { Activity } from './status/activity.js';
import type { Context } from './status/context.js';
import { createLog, type Log, silentLog } from './status/log.js';
import { Notices } from './status/notices.js';
import { lockFolder } from './store/folder-lock.js';
import { keepHouse } from './store/housekeeping.js';
import { Authority } from './tls/authority.js';
import { openSharedCa } from './tls/shared-ca.js';

export interface Session {
  operations: Operations;
  log: Log;
  /** `deadline` ends the wait for transfers. */
  close(deadline?: AbortSignal): Promise<void>;
}

/** Takes the data folder and builds on it. Whatever fails, what was opened is closed again. */
async function openSession(
  given: Omit<Context, 'cleanup' | 'notices'>,
  build: (context: Context) => Promise<Operations>,
): Promise<Session> {
  const cleanup = new Cleanup();
  let built: (operations: Operations) => void;
  const control = controlServer(new Promise((resolve) => (built = resolve)));
  await lockFolder(given.settings.dataDir, control);
  cleanup.add(() => control.close().closeAllConnections());
  try {
    const operations = await build({ ...given, cleanup, notices: new Notices(given.log) });
    built!(operations);
    return { operations, log: given.log, close: (deadline) => cleanup.run(deadline) };
  } catch (error) {
    await cleanup.run();
    throw error;
  }
}

/** For commands, while no proxy is running. */
export function openOffline(settings: Settings): Promise<Session> {
  for (const { port } of settings.listen) settings.registries.addOwnPort(port);
  return openSession({ settings, activity: new Activity(), log: silentLog() }, async (context) =>
    storeOperations(context, await assembleSources(context, () => Buffer.alloc(0))),
  );
}

export function startProxy(settings: Settings, requestStop: () => void): Promise<Session> {
  const activity = new Activity();
  const log = createLog(settings.log, (entry) => activity.problem(entry));
  return openSession({ settings, activity, log }, async (context) => {
    const authority = new Authority(
      await openSharedCa(settings.certsDir, settings.dataDir, constraintsFor(settings)),
    );
    const sources = await assembleSources(context, () => authority.secret);
    context.cleanup.add(() => sources.watcher.stop());
    const server = await startServer(context, sources, authority);
    keepHouse(context, sources);

    void sources.watcher.run();
    setImmediate(() => warnOfForbiddenHosts(context, authority));
    return {
      ...storeOperations(context, sources),
      ...clusterOperations(server.clusters, server.rollouts),
      stop: () => Promise.resolve(requestStop()),
      reloadSettings: () => server.reloader.reload(),
      about: () => Promise.resolve(server.describe()),
      reloadCa: () => {
        authority.reload();
        server.clusters.rewire();
        return server.listeners.renew();
      },
    };
  });
}
