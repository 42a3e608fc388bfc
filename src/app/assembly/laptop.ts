import { Rollouts } from '../../cluster/rollout/all-clusters.js';
import { type ClusterTarget, sharedTarget } from '../../cluster/rollout/cluster-target.js';
import { CurrentBuilds } from '../../cluster/rollout/observe/daemon/current-builds.js';
import { SentBuilds } from '../../cluster/rollout/observe/daemon/sent-builds.js';
import { GatewayLink } from '../../team/laptop/gateway-link.js';
import { Offers } from '../../team/laptop/offers.js';
import { Outbox } from '../../team/laptop/outbox.js';
import type { Context } from './context.js';
import type { ImageSources } from './image-sources.js';

/** What supplies this machine's builds to a gateway. It is idle without `connect`. */
export interface LaptopParts {
  link: GatewayLink;
  /** The rollouts in the namespace that `connect` has named. */
  rollouts: Rollouts;
  applySettings(): void;
}

export function assembleLaptop(
  { settings, timeouts, activity, notices, log, cleanup }: Context,
  sources: ImageSources,
): LaptopParts {
  const { daemon, inUse, watcher, origins, deliveries } = sources.docker;
  const { store, cache } = sources.stores;
  const offers = new Offers({ settings, daemon, inUse, origins, deliveries, store });
  const outbox = new Outbox({ activity, notices, log });
  const link = new GatewayLink({
    settings,
    timeouts,
    trustStore: sources.upstreams.trustStore,
    offers,
    outbox,
    notices,
    log,
  });

  const rollouts = new Rollouts({
    dataDir: settings.dataDir,
    historyName: ' shared',
    sourceAt: (url) =>
      new SentBuilds(new CurrentBuilds(url, { ...sources.resolvers, daemon, cache }), {
        offers,
        outbox,
        link,
      }),
    clustersRecognised: () => Promise.resolve(),
    forEachCluster: {
      policy: () => ({ ...settings.cluster, prewarm: false }),
      sawHost: () => undefined,
      timeouts,
      activity,
      notices,
      log,
    },
    log,
  });
  let watched: ClusterTarget | undefined;
  const watchCluster = (): void => {
    const target = settings.connect && sharedTarget(settings.connect, timeouts);
    if (
      watched &&
      (watched.kubectlContext !== target?.kubectlContext || watched.namespace !== target.namespace)
    )
      rollouts.wired(watched.kubectlContext);
    if (target) rollouts.wired(target.kubectlContext, target);
    watched = target;
  };

  outbox.on('changed', (name) => rollouts.reinspect(name));
  watcher.on('connected', (engine) => {
    link.announce();
    rollouts.connected(engine.address.url);
    watchCluster();
  });
  watcher.on('imageEvent', (event) => {
    if (!settings.connect) return;
    // A removal can only concern the names that are on offer.
    if (event.action === 'remove') link.announce(outbox.builds.map(({ image }) => image));
    else link.announce(event.mayMoveAny ? undefined : event.names);
    rollouts.heard(event);
  });
  cleanup.add(
    () => link.close(),
    () => rollouts.stop(),
  );

  const applySettings = (): void => {
    link.applySettings();
    watchCluster();
    rollouts.settingsChanged();
  };
  return { link, rollouts, applySettings };
}
