import { randomUUID } from 'node:crypto';
import { Cleanup } from './async/cleanup.js';
import { OwnPort } from './net/own-port.js';
import type { Settings } from './settings/settings.js';
import { Activity } from './status/activity.js';
import { createLog, type Log, silentLog } from './status/log.js';
import { Notices } from './status/notices.js';
import type { Timeouts } from './timeouts.js';

/** What the parts of one running proxy share. Each part picks the members that it uses. */
export interface Context {
  settings: Settings;
  timeouts: Timeouts;
  activity: Activity;
  log: Log;
  notices: Notices;
  cleanup: Cleanup;
  port: OwnPort;
  /** Tells this run of the proxy from every other. */
  instance: string;
  /** Gives the key that seals tokens, and hashes clients' credentials. It comes from the CA. */
  secret: () => Buffer;
}

export function createContext(
  settings: Settings,
  timeouts: Timeouts,
  output?: (line: string) => void,
): Omit<Context, 'secret'> {
  const activity = new Activity();
  const log = output ? createLog(settings.log, output, (entry) => activity.problem(entry)) : silentLog();
  return {
    settings,
    timeouts,
    activity,
    log,
    notices: new Notices(log),
    cleanup: new Cleanup(),
    port: new OwnPort(),
    instance: randomUUID(),
  };
}
