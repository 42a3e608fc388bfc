import { realpathSync } from 'node:fs';
import { homedir } from 'node:os';
import { within } from '../async/deadline.js';
import { messageOf } from '../async/failure.js';
import { DockerConfigFile } from '../config/docker-config.js';
import { hashName } from '../oci/digest.js';
import type { Context } from '../status/context.js';
import type { ImageStore } from '../store/image-store.js';
import { Bridges } from './bridges.js';
import { Daemon } from './daemon.js';
import { Deliveries } from './deliveries.js';
import { EventWatcher } from './event-watcher.js';
import { DELIVERY_REPOSITORY, ExpectedPushes } from './expected-pushes.js';
import { ImageOrigins } from './origins.js';
import { PushRoute } from './push-route.js';
import { TemporaryTags } from './temporary-tags.js';
import { TransferMonitor } from './transfer-monitor.js';

export interface DaemonParts {
  daemon: Daemon;
  expectedPushes: ExpectedPushes;
  route: PushRoute;
  monitor: TransferMonitor;
  deliveries: Deliveries;
  watcher: EventWatcher;
  bridges: Bridges;
  origins: ImageOrigins;
}

export function daemonFor(host: string | undefined): Daemon {
  const { env, platform } = process;
  return new Daemon(host, { env, platform, home: homedir(), config: new DockerConfigFile(env) });
}

/** Nothing follows the daemon's events until `watcher.run`. */
export function assembleDaemon(
  { settings, activity, log, cleanup }: Context,
  store: ImageStore,
  cache: ImageStore,
): DaemonParts {
  const daemon = daemonFor(settings.docker.host);
  const expectedPushes = new ExpectedPushes();
  const tags = new TemporaryTags(hashName(realpathSync(settings.dataDir)).slice(0, 8), log);
  const route = new PushRoute(settings, expectedPushes, tags, log);
  const monitor = new TransferMonitor(activity, log);
  const deliveries = new Deliveries({
    settings,
    store,
    route,
    monitor,
    activity,
    log,
  });
  const watcher = new EventWatcher(daemon, ({ repository }) => repository.path === DELIVERY_REPOSITORY, log);
  const origins = new ImageOrigins(cache.catalog.origins, () => settings.registries.anyPublishes());
  const bridges = new Bridges(daemon);
  watcher.on('networksChanged', () => void bridges.refresh());
  watcher.on('imageEvent', (engine, event) => origins.note(engine, event));
  watcher.on('connected', (engine) => {
    origins.watching(engine);
    void bridges.refresh();
    route
      .prepare(engine)
      .catch((error: unknown) => log.debug(`cannot prepare deliveries: ${messageOf(error)}`));
    tags
      .sweep(engine)
      .catch((error: unknown) => log.warn(`cannot sweep temporary tags: ${messageOf(error)}`));
  });
  cleanup.add(() => daemon.close());
  cleanup.add(() => within(5000, route.relay.close()));
  return { daemon, expectedPushes, route, monitor, deliveries, watcher, bridges, origins };
}
