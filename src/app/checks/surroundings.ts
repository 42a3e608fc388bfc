import type { Settings } from '../../base/settings/settings.js';
import type { Timeouts } from '../../base/timeouts.js';
import type { UpstreamPool } from '../../content/upstream/pool.js';
import type { Daemon } from '../../docker/daemon/daemon.js';
import type { Check } from './check.js';
import { checkDaemon } from './daemon.js';
import { checkLogins } from './logins.js';
import { checkRegistries } from './registries.js';

export type Subject = 'daemon' | 'logins' | 'registries';

interface Parts {
  settings: Settings;
  timeouts: Timeouts;
  daemon: Daemon;
  /** Without it, the registries are not checked. */
  upstreams?: UpstreamPool;
}

/** The checks whose result depends on the variables and the rights of the process that runs them. */
export async function checkSurroundings(
  { settings, timeouts, daemon, upstreams }: Parts,
  subjects: Subject[],
): Promise<Check[]> {
  const checks: Record<Subject, () => Promise<Check | Check[]>> = {
    daemon: () => checkDaemon(daemon),
    logins: () => checkLogins(settings, timeouts),
    registries: async () => (upstreams ? checkRegistries(settings.registries, upstreams) : []),
  };
  return (await Promise.all(subjects.map((subject) => checks[subject]()))).flat();
}
