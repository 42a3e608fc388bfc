import { randomUUID } from 'node:crypto';
import { AccessControl } from '../access/access-control.js';
import { Bridges } from '../access/bridges.js';
import { readHtpasswd } from '../access/htpasswd.js';
import { NodeTokens } from '../access/node-tokens.js';
import { within } from '../async/deadline.js';
import { describeSettings, type ProxyDescription } from '../control/description.js';
import { listenerCertificate } from '../listener/certificate.js';
import { ConnectionTracker } from '../listener/connection-tracker.js';
import { Interceptor } from '../listener/interceptor.js';
import { checkForLoop, daemonMirrors } from '../listener/loop-check.js';
import { ProxyServer } from '../listener/proxy-server.js';
import { RequestRouter } from '../listener/request-router.js';
import { Audit } from '../registry/audit.js';
import { UnconfiguredHosts } from '../resolve/advice/unconfigured-hosts.js';
import { isService, SERVICE_VARIABLES } from '../settings/overrides.js';
import { SettingsReloader } from '../settings/reloader.js';
import type { Settings } from '../settings/settings.js';
import type { Authority } from '../tls/authority.js';
import { Destinations } from '../tunnel/destinations.js';
import type { UpstreamPool } from '../upstream/pool.js';
import { VERSION } from '../version.js';
import { installCaCommand } from '../wiring/create-commands.js';
import { type ClusterParts, watchClusters } from './clusters.js';
import type { Context } from './context.js';
import type { DockerParts } from './daemon.js';
import type { ImageSources } from './image-sources.js';
import { assembleApi } from './registry-api.js';
import { assembleStatusRoutes } from './status-routes.js';
import { warnOfForbiddenHosts, warnOfOpenAccess } from './warnings.js';

export interface RunningProxy extends ClusterParts {
  server: ProxyServer;
  reloader: SettingsReloader;
  describe: () => ProxyDescription;
}

function assembleAccess(
  { settings, log, cleanup }: Context,
  { daemon, watcher }: DockerParts,
  nodeTokens: NodeTokens,
): AccessControl {
  const bridges = new Bridges(daemon);
  for (const event of ['connected', 'networksChanged'] as const)
    watcher.on(event, () => void bridges.refresh());
  const accessControl = new AccessControl(settings, bridges, nodeTokens, log);
  cleanup.add(() => accessControl.close());
  return accessControl;
}

function reloadSettingsOnChange(
  { settings, notices, log, cleanup }: Context,
  upstreams: UpstreamPool,
  authority: Authority,
  instance: string,
): SettingsReloader {
  const check = async (next: Settings): Promise<void> => {
    upstreams.check(next);
    if (next.access.users) readHtpasswd(next.access.users);
    await checkForLoop(next.upstreamProxy, instance, log);
  };
  const reloader = new SettingsReloader({ settings, check, notices, log });
  reloader.on('changed', () => {
    upstreams.closeRemoved();
    warnOfForbiddenHosts(settings, authority, log);
    warnOfOpenAccess(settings, log);
  });
  cleanup.add(() => reloader.stop());
  return reloader;
}

/** Builds everything behind the port, and listens. At shutdown, transfers that are under way may finish first. */
export async function startServer(
  context: Context,
  sources: ImageSources,
  authority: Authority,
): Promise<RunningProxy> {
  const { settings, activity, notices, log, cleanup } = context;
  const { upstreams, docker } = sources;
  const { daemon, watcher, deliveries } = docker;
  const { route, expectedPushes } = docker.push;
  const instance = randomUUID();
  const describe = (): ProxyDescription => ({
    ...describeSettings(settings, server.addresses),
    distrustfulClients: [...activity.distrustfulClients],
    instance,
    version: VERSION,
    pid: process.pid,
    inBackground: isService(),
    serviceId: process.env[SERVICE_VARIABLES.id],
    node: { path: process.execPath, version: process.version },
    needsRestart: notices.has('restart'),
    daemonAddress: daemon.known?.address,
    daemon: watcher.status,
    delivery: route.status,
    notices: notices.all().map(({ text }) => text),
  });

  const nodeTokens = new NodeTokens(() => authority.secret);
  const accessControl = assembleAccess(context, docker, nodeTokens);
  const unconfigured = new UnconfiguredHosts(settings, daemon, notices, log);
  watcher.on('imagesChanged', () => unconfigured.imagesChanged());
  const clusterParts = watchClusters(context, sources, {
    describe,
    authority,
    nodeTokens,
    unconfigured,
  });

  const { clusters, rollouts, selfTest } = clusterParts;

  const audit = new Audit(activity, log);
  const tracker = new ConnectionTracker(activity);
  const api = assembleApi(context, sources, audit, () => authority.secret);
  const statusRoutes = assembleStatusRoutes(context, sources, {
    instance,
    authority,
    tracker,
    describe,
    rollouts,
  });
  const router = new RequestRouter(settings, accessControl, api, statusRoutes, audit, unconfigured);
  const trustAdvice = (): string =>
    `make it trust ${authority.ca.path}. For a k3d or kind node, run: ${installCaCommand('NODE', authority.ca.path)}`;
  const interceptor = new Interceptor(
    authority,
    activity,
    log,
    trustAdvice,
    (request, response, interception) => {
      tracker.request(response);
      void router.intercepted(request, response, interception);
    },
  );
  const server: ProxyServer = new ProxyServer(
    {
      registries: settings.registries,
      accessControl,
      destinations: new Destinations(settings),
      interceptor,
      router,
      tracker,
      unconfigured,
      proxyTrust: () =>
        upstreams.trustStore.forHosts([], { caFiles: [settings.upstreamProxy.caFile] }).context(),
      instance,
      relay: route.relay,
    },
    () => listenerCertificate(settings, authority),
    log,
  );
  cleanup.add(() => server.close());
  await server.listen(settings.listen);

  // The rest needs the bound port: the daemon pushes to it, and a loop back to the proxy ends there.
  expectedPushes.host = server.loopbackHost;
  if (!settings.tls) route.relay.proxyPort = server.addresses[0]?.port;
  await checkForLoop(settings.upstreamProxy, instance, log);
  upstreams.hubMirrors = daemonMirrors(daemon, instance);
  watcher.on('connected', (engine) => (upstreams.keychain.podmanFirst = engine.isPodman));

  const reloader = reloadSettingsOnChange(context, upstreams, authority, instance).on('changed', () => {
    unconfigured.settingsChanged();
    clusters.rewire();
    rollouts.settingsChanged();
  });

  // Cleanup runs last to first: end a self-test, drain, stop the daemon's pushes while the port still answers them, close the port.
  cleanup.add(
    () => within(5000, deliveries.close()),
    async (deadline) => {
      if (!(await server.drain(deadline, () => deliveries.awaited > 0)))
        log.warn('stopping with transfers still under way');
    },
    () => within(5000, selfTest.cancel()),
  );
  return { server, describe, reloader, ...clusterParts };
}
