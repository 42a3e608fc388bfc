import { realpathSync } from 'node:fs';
import { within } from '../../base/async/deadline.js';
import type { Context } from '../../base/context.js';
import { codeOf, messageOf } from '../../base/errors.js';
import { hashName } from '../../base/oci/digest.js';
import { logFailure } from '../../base/status/log.js';
import type { Daemon } from '../../docker/daemon/daemon.js';
import { DaemonsInUse } from '../../docker/daemon/daemons-in-use.js';
import { EventWatcher } from '../../docker/daemon/event-watcher.js';
import { PODMAN_REGISTRY } from '../../docker/daemon/images/names.js';
import { ImageOrigins } from '../../docker/daemon/origins/image-origins.js';
import { Deliveries } from '../../docker/delivery/deliveries.js';
import { ExpectedPushes } from '../../docker/delivery/push/expected-pushes.js';
import type { PushParts } from '../../docker/delivery/push/push-image.js';
import { PushRoute } from '../../docker/delivery/push/route.js';
import { TemporaryTags } from '../../docker/delivery/push/temporary-tags.js';
import { TransferMonitor } from '../../docker/delivery/transfer-monitor.js';
import { HistoryRecorder } from '../../docker/history/recorder.js';
import { Undo } from '../../docker/history/undo.js';
import { Relay } from '../../docker/relay/relay.js';
import { TokenIssuer } from '../../proxy/registry/auth/token-issuer.js';
import { DeliveryEndpoint } from '../../proxy/registry/push/delivery-endpoint.js';
import { relayHandler } from '../../proxy/registry/push/relay-handler.js';
import type { Stores } from './store.js';

/** The Docker daemon, and the ways to bring its images into the store. */
export interface DockerParts {
  daemon: Daemon;
  inUse: DaemonsInUse;
  watcher: EventWatcher;
  origins: ImageOrigins;
  push: PushParts;
  monitor: TransferMonitor;
  deliveries: Deliveries;
  endpoint: DeliveryEndpoint;
  recorder: HistoryRecorder;
  undo: Undo;
}

/** The daemon's events are not followed until `watcher.run` is called. */
export function assembleDocker(
  context: Context,
  daemon: Daemon,
  inUse: DaemonsInUse,
  { store, cache, uploads, history, storedBuilds }: Stores,
): DockerParts {
  const { settings, timeouts, notices, log, cleanup, port, secret } = context;
  const watcher = new EventWatcher(daemon, log);
  const origins = new ImageOrigins(cache.catalog.origins);

  const owner = hashName(realpathSync(settings.dataDir)).slice(0, 8);
  const temporaryTags = new TemporaryTags(owner, log);
  const expectedPushes = new ExpectedPushes(temporaryTags);
  const endpoint = new DeliveryEndpoint(expectedPushes, new TokenIssuer(secret), port, store, uploads);
  const relay = new Relay({
    ...context,
    owner,
    handler: relayHandler(endpoint),
    probe: (engine, host) => expectedPushes.probe(engine, host),
  });
  const route = new PushRoute({ ...context, relay, expectedPushes });
  const push = { route, relay, expectedPushes, temporaryTags };
  const monitor = new TransferMonitor(context);
  const deliveries = new Deliveries({ ...context, store, push, monitor });
  const recorder = new HistoryRecorder({ daemon, origins, history, cache, log });
  const undo = new Undo({ ...context, daemon, origins, history, storedBuilds, store, recorder, monitor });

  daemon.on('found', (engine) => {
    if (engine.isPodman) settings.registries.addLocal(PODMAN_REGISTRY);
  });
  watcher.on('imageEvent', (event, engine) => origins.heard(engine, event));
  watcher.on('imageEvent', (event, engine) => recorder.heard(engine, event));
  deliveries.on('delivered', (image, row) => recorder.delivered(image, row));
  watcher.on('connected', (engine) => {
    origins.watching(engine);
    recorder.connected(engine);
    route.prepare(engine).catch(logFailure(log, 'cannot prepare deliveries'));
    temporaryTags.sweep(engine).catch((error: unknown) => {
      // If the connection has ended, as when the proxy or the daemon stops, the next one sweeps.
      if (!engine.isRetired && !codeOf(error))
        log.warn({ event: 'tag-left' }, `cannot sweep temporary tags: ${messageOf(error)}`);
    });
  });
  watcher.on('passedOver', (other) => {
    if (!other) return notices.clear('other-daemon');
    notices.raise(
      'other-daemon',
      `the docker CLI now uses ${other.url}, whose builds are not served: the proxy stays with ${inUse.withClusters?.url} until ${inUse.clusters.join(' and ')} is detached or deleted`,
    );
  });
  cleanup.add(() => daemon.close());
  cleanup.add(() => within(timeouts.shutdownStep, recorder.settled()));
  cleanup.add(() => within(timeouts.storeAnswer, inUse.saved()));
  cleanup.add(() => within(timeouts.shutdownStep, relay.close()));
  return { daemon, inUse, watcher, origins, push, monitor, deliveries, endpoint, recorder, undo };
}
