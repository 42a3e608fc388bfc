import type { Cleanup } from '../async/cleanup.js';
import type { Settings } from '../settings/settings.js';
import type { Activity } from '../status/activity.js';
import type { Log } from '../status/log.js';
import type { Notices } from '../status/notices.js';
import type { Timeouts } from '../timeouts.js';

/** What the functions in this folder share. They hand each part only the members that it uses. */
export interface Context {
  settings: Settings;
  timeouts: Timeouts;
  activity: Activity;
  log: Log;
  notices: Notices;
  cleanup: Cleanup;
}
