import type { Cleanup } from '../../base/async/cleanup.js';
import type { Settings } from '../../base/settings/settings.js';
import type { Activity } from '../../base/status/activity.js';
import type { Log } from '../../base/status/log.js';
import type { Notices } from '../../base/status/notices.js';
import type { Timeouts } from '../../base/timeouts.js';

/** What the functions in this folder share. They hand each part only the members that it uses. */
export interface Context {
  settings: Settings;
  timeouts: Timeouts;
  activity: Activity;
  log: Log;
  notices: Notices;
  cleanup: Cleanup;
}
