import { LATE, within } from '../../base/async/deadline.js';
import type { Context } from '../../base/context.js';
import { Metrics } from '../../base/status/metrics.js';
import { takeSnapshot } from '../../base/status/snapshot.js';
import type { Timeouts } from '../../base/timeouts.js';
import type { Authority } from '../../base/tls/authority.js';
import { VERSION } from '../../base/version.js';
import type { RolloutReports } from '../../cluster/rollout/all-clusters.js';
import { setUpCommands } from '../../cluster/wiring/create-commands.js';
import { recentBuilds } from '../../content/store/image-list.js';
import type { ImageStore } from '../../content/store/image-store.js';
import type { ConnectionTracker } from '../../proxy/listener/connection-tracker.js';
import { StatusRoutes } from '../../proxy/listener/status-routes.js';
import type { ProxyDescription } from '../control/description.js';
import type { ImageSources } from './image-sources.js';

const PAGE = { tags: 8, buildsOfEach: 5 };

async function checkStore({ backend }: ImageStore, timeouts: Timeouts): Promise<void> {
  if ((await within(timeouts.storeAnswer, backend.check(), backend.progress)) === LATE)
    throw new Error('the store does not answer');
}

interface Parts {
  authority: Authority;
  tracker: ConnectionTracker;
  describe: () => ProxyDescription;
  rollouts: RolloutReports;
}

export function assembleStatusRoutes(
  { timeouts, activity, notices, instance }: Context,
  { stores: { store, cache, history }, docker: { watcher }, gateway: { laptops } }: ImageSources,
  { authority, tracker, describe, rollouts }: Parts,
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
        history: history.latest(PAGE.tags, PAGE.buildsOfEach),
        clusters: mayUse ? [] : await rollouts.glance(),
        notices: notices.all(),
        setUp: setUpCommands(describe()),
      };
      return takeSnapshot(activity, state, mayUse);
    },
  });
}
