import { Cleanup } from '../base/async/cleanup.js';
import type { Settings } from '../base/settings/settings.js';
import { Activity } from '../base/status/activity.js';
import { createLog, type Log, logFailure, silentLog } from '../base/status/log.js';
import { Notices } from '../base/status/notices.js';
import type { Timeouts } from '../base/timeouts.js';
import { Authority } from '../base/tls/authority.js';
import { openSharedCa } from '../base/tls/shared-ca.js';
import type { Context } from './assembly/context.js';
import { assembleSources } from './assembly/image-sources.js';
import { offlineOperations, servingOperations, type StopRequest } from './assembly/operations.js';
import { startServer } from './assembly/server.js';
import { warnOfForbiddenHosts, warnOfOpenAccess } from './assembly/warnings.js';
import { constraintsFor } from './control/description.js';
import { lockFolder } from './control/folder-lock.js';
import type { Operations } from './control/operations.js';
import { controlServer } from './control/socket.js';

export interface Session {
  operations: Operations;
  log: Log;
  /** Waits for transfers that are under way until `deadline` aborts, and then closes everything. */
  close(deadline?: AbortSignal): Promise<void>;
}

/** Locks the data folder, and then has `build` make the parts. If that fails, what was opened is closed again. */
async function openSession(
  { settings, timeouts, activity, log }: Omit<Context, 'notices' | 'cleanup'>,
  build: (context: Context) => Promise<Operations>,
): Promise<Session> {
  const cleanup = new Cleanup();
  let built: (operations: Operations) => void;
  const control = controlServer(new Promise((resolve) => (built = resolve)));
  await lockFolder(settings.dataDir, control);
  cleanup.add(() => control.close().closeAllConnections());
  try {
    const operations = await build({ settings, timeouts, activity, log, notices: new Notices(log), cleanup });
    built!(operations);
    return { operations, log, close: (deadline) => cleanup.run(deadline) };
  } catch (error) {
    await cleanup.run().catch(logFailure(log, 'cannot undo the start'));
    throw error;
  }
}

/** Opens the store for a command, while no proxy is running. */
export function openOffline(settings: Settings, timeouts: Timeouts): Promise<Session> {
  for (const { port } of settings.listen) settings.registries.addOwnPort(port);
  return openSession({ settings, timeouts, activity: new Activity(), log: silentLog() }, async (context) =>
    offlineOperations(context, await assembleSources(context, () => Buffer.alloc(0))),
  );
}

interface ProxyOptions {
  timeouts: Timeouts;
  /** Takes the log, a line at a time. */
  output: (line: string) => void;
  requestStop: (how: StopRequest) => void;
}

export function startProxy(
  settings: Settings,
  { timeouts, output, requestStop }: ProxyOptions,
): Promise<Session> {
  const activity = new Activity();
  const log = createLog(settings.log, output, (entry) => activity.problem(entry));
  return openSession({ settings, timeouts, activity, log }, async (context) => {
    const { notices, cleanup } = context;
    const authority = new Authority(
      await openSharedCa(settings.certsDir, settings.dataDir, constraintsFor(settings)),
    );
    const sources = await assembleSources(context, () => authority.secret);
    const { watcher } = sources.docker;
    cleanup.add(() => watcher.stop());
    const proxy = await startServer(context, sources, authority);
    cleanup.add(sources.stores.collector.start(notices, log));
    // dockerode takes a fifth of a second to load, and the port can answer before that.
    void Promise.allSettled([sources.docker.daemon.enabled && import('dockerode')]).then(() => watcher.run());
    setImmediate(() => {
      warnOfOpenAccess(settings, log);
      warnOfForbiddenHosts(settings, authority, log);
    });
    return {
      ...offlineOperations(context, sources),
      ...servingOperations(proxy, sources.docker, authority, requestStop),
    };
  });
}
