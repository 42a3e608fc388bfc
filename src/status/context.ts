import type { Cleanup } from '../async/cleanup.js';
import type { Settings } from '../config/settings.js';
import type { Activity } from './activity.js';
import type { Log } from './log.js';
import type { Notices } from './notices.js';

/** What the set-up of every part is given. */
export interface Context {
  settings: Settings;
  activity: Activity;
  log: Log;
  notices: Notices;
  cleanup: Cleanup;
}
