import { randomUUID } from 'node:crypto';
import { within } from '../async/deadline.js';
import { installCaCommand, setUpCommands } from '../cluster/set-up.js';
import { VERSION } from '../config/version.js';
import { assembleApi } from '../registry/assemble.js';
import { Audit } from '../registry/audit.js';
import type { ImageSources } from '../resolve/assemble.js';
import type { Context } from '../status/context.js';
import { Metrics } from '../status/metrics.js';
import { takeSnapshot } from '../status/snapshot.js';
import { Housekeeper } from '../store/housekeeping.js';
import type { Authority } from '../tls/authority.js';
import { readCaFile } from '../tls/trust.js';
import { AccessControl } from './access-control.js';
import { ConnectionTracker } from './connection-tracker.js';
import { describeSettings, type ProxyDescription } from './description.js';
import { Destinations } from './destinations.js';
import { Interceptor } from './interceptor.js';
import { listenerCertificate } from './listener-tls.js';
import { Listeners } from './listeners.js';
import { checkForLoop } from './loop-check.js';
import { RequestRouter } from './request-router.js';
import { StatusRoutes } from './status-routes.js';
import { Users } from './users.js';

export interface ProxyServer {
  listeners: Listeners;
  describe: () => ProxyDescription;
}

function assembleStatusRoutes(
  { activity, log, cleanup }: Context,
  { store, watcher }: ImageSources,
  given: {
    instance: string;
    authority: Authority;
    tracker: ConnectionTracker;
    describe: ProxyServer['describe'];
  },
): StatusRoutes {
  const { instance, authority, tracker, describe } = given;
  const housekeeper = new Housekeeper(store, log);
  cleanup.add(() => housekeeper.close());
  return new StatusRoutes({
    instance,
    caPem: () => authority.ca.pem,
    ready: () => (tracker.draining ? Promise.reject(new Error('shutting down')) : store.backend.check()),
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
        builds: await housekeeper.localBuilds(),
        setUp: setUpCommands(describe()),
      };
      return takeSnapshot(activity, state, mayUse);
    },
  });
}

/** Listens, and at the end lets what is under way finish. */
export async function startServer(
  context: Context,
  sources: ImageSources,
  authority: Authority,
): Promise<ProxyServer> {
  const { settings, activity, log, cleanup } = context;
  const { access, registries, upstreamProxy } = settings;
  const { deliveries } = sources;
  const users = access.users ? new Users(access.users, log) : undefined;
  const accessControl = new AccessControl(access, sources.bridges, users);
  const [audit, tracker, instance] = [
    new Audit(activity, log),
    new ConnectionTracker(activity),
    randomUUID(),
  ];
  const describe = (): ProxyDescription => ({
    ...describeSettings(settings, listeners.addresses),
    distrustfulClients: [...activity.distrustfulClients],
  });
  const api = assembleApi(context, sources, audit, () => authority.secret);
  const statusRoutes = assembleStatusRoutes(context, sources, { instance, authority, tracker, describe });
  const router = new RequestRouter(settings, accessControl, api, statusRoutes, audit);
  const advice = (): string =>
    `make it trust ${authority.ca.path}. For a k3d or kind node, run: ${installCaCommand('NODE', authority.ca.path)}`;
  const interceptor = new Interceptor(authority, activity, log, advice, (request, response, interception) => {
    tracker.request(response);
    void router.intercepted(request, response, interception);
  });
  const listeners: Listeners = new Listeners(
    { registries, accessControl, destinations: new Destinations(settings), interceptor, router, tracker },
    () => listenerCertificate(settings, authority),
    upstreamProxy.caFile ? readCaFile(upstreamProxy.caFile) : [],
    log,
  );
  cleanup.add(
    () => users?.close(),
    () => listeners.close(),
  );
  await listeners.listen(settings.listen);
  sources.expectedPushes.host = listeners.loopbackHost;
  await checkForLoop(upstreamProxy, instance, log);
  // The daemon's push is stopped while the port still answers it.
  cleanup.add(
    () => within(5000, deliveries.close()),
    async (deadline) => {
      if (!(await listeners.drain(deadline, () => deliveries.awaited > 0)))
        log.warn('stopping with transfers still under way');
    },
  );
  return { listeners, describe };
}
