import { randomUUID } from 'node:crypto';
import type { SecureContext } from 'node:tls';
import { LATE, unlessStalled, within } from '../async/deadline.js';
import type { Clusters } from '../cluster/clusters.js';
import { installCaCommand, setUpCommands } from '../cluster/set-up.js';
import { limits } from '../config/limits.js';
import { SERVICE_LOG_VARIABLE } from '../config/overrides.js';
import { VERSION } from '../config/version.js';
import { assembleApi } from '../registry/assemble.js';
import { Audit } from '../registry/audit.js';
import type { ImageSources } from '../resolve/assemble.js';
import type { Rollouts } from '../rollout/rollouts.js';
import type { Context } from '../status/context.js';
import { Metrics } from '../status/metrics.js';
import { takeSnapshot } from '../status/snapshot.js';
import { recentBuilds } from '../store/image-list.js';
import type { ImageStore } from '../store/image-store.js';
import type { Authority } from '../tls/authority.js';
import { AccessControl } from './access-control.js';
import { watchClusters } from './cluster-upkeep.js';
import { ConnectionTracker } from './connection-tracker.js';
import {
  describeSettings,
  type ProxyDescription,
  warnOfForbiddenHosts,
  warnOfOpenAccess,
} from './description.js';
import { Destinations } from './destinations.js';
import { readHtpasswd } from './htpasswd.js';
import { Interceptor } from './interceptor.js';
import { listenerCertificate } from './listener-tls.js';
import { Listeners } from './listeners.js';
import { checkForLoop, daemonMirrors } from './loop-check.js';
import { NodeTokens } from './node-tokens.js';
import { RequestRouter } from './request-router.js';
import { SettingsReloader } from './settings-reloader.js';
import { StatusRoutes } from './status-routes.js';
import { UnconfiguredHosts } from './unconfigured-hosts.js';

export interface ProxyServer {
  listeners: Listeners;
  reloader: SettingsReloader;
  /** Tells this process from any other proxy. */
  instance: string;
  describe: () => ProxyDescription;
  clusters: Clusters;
  rollouts: Rollouts;
}

async function checkStore({ backend }: ImageStore): Promise<void> {
  if ((await unlessStalled(limits.storeAnswer, backend.check(), backend.progress)) === LATE)
    throw new Error('the store does not answer');
}

function assembleStatusRoutes(
  { activity, notices }: Context,
  { store, cache, watcher }: ImageSources,
  given: {
    instance: string;
    authority: Authority;
    tracker: ConnectionTracker;
    describe: ProxyServer['describe'];
    rollouts: Rollouts;
  },
): StatusRoutes {
  const { instance, authority, tracker, describe, rollouts } = given;
  const builds = recentBuilds(cache);
  return new StatusRoutes({
    instance,
    caPem: () => authority.ca.pem,
    ready: () => (tracker.draining ? Promise.reject(new Error('shutting down')) : checkStore(store)),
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
        builds: await builds(),
        clusters: mayUse ? [] : await rollouts.glance(),
        notices: notices.all(),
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
  const { registries } = settings;
  const { deliveries, watcher, upstreams, daemon } = sources;
  const nodeTokens = new NodeTokens(() => authority.secret);
  const accessControl = new AccessControl(settings, sources.bridges, nodeTokens, log);
  const unconfigured = new UnconfiguredHosts(context, daemon);
  watcher.on('imagesChanged', () => unconfigured.imagesChanged());
  const proxyTrust = (): SecureContext =>
    upstreams.trustStore.forHosts([], { caFiles: [settings.upstreamProxy.caFile] }).context();
  const [audit, tracker, instance] = [
    new Audit(activity, log),
    new ConnectionTracker(activity),
    randomUUID(),
  ];
  const describe = (): ProxyDescription => ({
    ...describeSettings(settings, listeners.addresses),
    distrustfulClients: [...activity.distrustfulClients],
    instance,
    version: VERSION,
    pid: process.pid,
    inBackground: SERVICE_LOG_VARIABLE in process.env,
    daemon: watcher.status,
    delivery: sources.route.status,
    notices: context.notices.all().map(({ text }) => text),
  });
  const { clusters, rollouts } = watchClusters(context, sources, {
    describe,
    authority,
    nodeTokens,
    unconfigured,
  });
  const api = assembleApi(context, sources, audit, () => authority.secret);
  const statusRoutes = assembleStatusRoutes(context, sources, {
    instance,
    authority,
    tracker,
    describe,
    rollouts,
  });
  const router = new RequestRouter(settings, accessControl, api, statusRoutes, audit, unconfigured);
  const advice = (): string =>
    `make it trust ${authority.ca.path}. For a k3d or kind node, run: ${installCaCommand('NODE', authority.ca.path)}`;
  const interceptor = new Interceptor(authority, activity, log, advice, (request, response, interception) => {
    tracker.request(response);
    void router.intercepted(request, response, interception);
  });
  const listeners: Listeners = new Listeners(
    {
      registries,
      accessControl,
      destinations: new Destinations(settings),
      interceptor,
      router,
      tracker,
      unconfigured,
      proxyTrust,
      instance,
      relay: sources.route.relay,
    },
    () => listenerCertificate(settings, authority),
    log,
  );
  cleanup.add(
    () => accessControl.close(),
    () => listeners.close(),
  );
  await listeners.listen(settings.listen);
  sources.expectedPushes.host = listeners.loopbackHost;
  if (!settings.tls) sources.route.relay.proxyPort = listeners.addresses[0]?.port;
  await checkForLoop(settings.upstreamProxy, instance, log);
  upstreams.hubMirrors = daemonMirrors(daemon, instance);
  watcher.on('connected', (engine) => (upstreams.keychain.podmanFirst = engine.isPodman));
  const reloader = new SettingsReloader(context, async (next) => {
    upstreams.check(next);
    if (next.access.users) readHtpasswd(next.access.users);
    await checkForLoop(next.upstreamProxy, instance, log);
  });
  reloader.on('changed', () => {
    unconfigured.settingsChanged();
    clusters.rewire();
    rollouts.settingsChanged();
    upstreams.closeRemoved();
    warnOfForbiddenHosts(context, authority);
    warnOfOpenAccess(context);
  });
  // The daemon's push is stopped while the port still answers it.
  cleanup.add(
    () => within(5000, deliveries.close()),
    async (deadline) => {
      if (!(await listeners.drain(deadline, () => deliveries.awaited > 0)))
        log.warn('stopping with transfers still under way');
    },
  );
  return { listeners, describe, reloader, instance, clusters, rollouts };
}
