import type { Context } from '../../base/context.js';
import { Rollouts } from '../../cluster/rollout/all-clusters.js';
import { type ClusterTarget, sharedTarget } from '../../cluster/rollout/cluster-target.js';
import { SentBuilds } from '../../cluster/rollout/observe/daemon/sent-builds.js';
import type { Engine } from '../../docker/daemon/engine-api.js';
import { LinkReports } from '../../resolve/advice/link-reports.js';
import { GatewayLink } from '../../team/laptop/gateway-link.js';
import { Offers } from '../../team/laptop/offers.js';
import { Outbox } from '../../team/laptop/outbox.js';
import type { Check } from '../checks/check.js';
import { tryGateway } from '../checks/self-test-gateway.js';
import { ownerOf } from '../control/description.js';
import type { ImageSources } from './image-sources.js';

/** What supplies this machine's builds to a gateway. It is idle without `connect`. */
export interface LaptopParts {
  link: GatewayLink;
  reports: LinkReports;
  /** The rollouts in the namespace that `connect` has named. */
  rollouts: Rollouts;
  tryGateway: (engine: Engine, isCancelled: () => boolean) => Promise<Check[]>;
  applySettings(): void;
}

export function assembleLaptop(
  context: Context,
  { docker, stores, upstreams, resolvers }: ImageSources,
): LaptopParts {
  const [{ settings, timeouts, cleanup }, { daemon, watcher }] = [context, docker];
  const offers = new Offers({ ...docker, settings, store: stores.store });
  const outbox = new Outbox(context);
  const link = new GatewayLink({ ...context, trustStore: upstreams.trustStore, offers, outbox });
  const builds = { ...resolvers, daemon, cache: stores.cache, offers, outbox, link };
  const rollouts = new Rollouts({
    ...context,
    owner: ownerOf(settings),
    historyName: ' shared',
    history: stores.history,
    sourceAt: (url) => new SentBuilds(url, builds),
    clustersRecognised: () => Promise.resolve(),
    policy: () => ({ ...settings.cluster, prewarm: false }),
    sawHost: () => undefined,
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
  watcher.on('imageEvent', (event, engine) => {
    if (!settings.connect) return;
    link.announce([event, engine]);
    rollouts.heard(event);
  });
  cleanup.add(() => rollouts.stop());

  const applySettings = (): void => {
    link.applySettings();
    watchCluster();
    rollouts.settingsChanged();
  };
  return {
    link,
    reports: new LinkReports(link, offers, stores.store),
    rollouts,
    async tryGateway(engine, isCancelled) {
      const [{ connect }, source] = [settings, new SentBuilds(engine.address.url, builds)];
      const parts = { engine, source, isCancelled, owner: ownerOf(settings), cluster: rollouts.all[0] };
      return connect ? tryGateway({ ...parts, connect }) : [];
    },
    applySettings,
  };
}
