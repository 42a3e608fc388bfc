import { LATE, within } from '../async/deadline.js';
import type { ProxyDescription } from '../control/description.js';
import type { ConnectionTracker } from '../listener/connection-tracker.js';
import { StatusRoutes } from '../listener/status-routes.js';
import type { RolloutReports } from '../rollout/all-clusters.js';
import { Metrics } from '../status/metrics.js';
import { takeSnapshot } from '../status/snapshot.js';
import { recentBuilds } from '../store/image-list.js';
import type { ImageStore } from '../store/image-store.js';
import type { Timeouts } from '../timeouts.js';
import type { Authority } from '../tls/authority.js';
import { VERSION } from '../version.js';
import { setUpCommands } from '../wiring/create-commands.js';
import type { Context } from './context.js';
import type { ImageSources } from './image-sources.js';

async function checkStore({ backend }: ImageStore, timeouts: Timeouts): Promise<void> {
  if ((await within(timeouts.storeAnswer, backend.check(), backend.progress)) === LATE)
    throw new Error('the store does not answer');
}

interface Parts {
  instance: string;
  authority: Authority;
  tracker: ConnectionTracker;
  describe: () => ProxyDescription;
  rollouts: RolloutReports;
}

export function assembleStatusRoutes(
  { timeouts, activity, notices }: Context,
  { stores: { store, cache }, docker: { watcher }, gateway: { laptops } }: ImageSources,
  { instance, authority, tracker, describe, rollouts }: Parts,
): StatusRoutes {
  const builds = recentBuilds(cache);
  return new StatusRoutes({
    instance,
    caPem: () => authority.ca.pem,
    ready: () =>
      tracker.draining ? Promise.reject(new Error('shutting down')) : checkStore(store, timeouts),
    metrics: new Metrics(activity, {
      storeBytes: () => store.evictor?.size,
      daemonUp: () => watcher.status.connected,
    }),
    async snapshot({ mayUse }) {
      const state = {
        version: VERSION,
        daemon: watcher.status,
        registries: describe().registries,
        store: { size: store.evictor?.size, maxSize: store.evictor?.maxSize },
        builds: await laptops.withOwners(await builds()),
        clusters: mayUse ? [] : await rollouts.glance(),
        notices: notices.all(),
        setUp: setUpCommands(describe()),
      };
      return takeSnapshot(activity, state, mayUse);
    },
  });
}
