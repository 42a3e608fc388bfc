import { randomUUID } from 'node:crypto';
import { realpathSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { within } from './async/deadline.js';
import { messageOf } from './async/failure.js';
import { NodeRefresher } from './cluster/refresh.js';
import { installCaCommand, setUpCommands } from './cluster/set-up.js';
import { DockerConfigFile } from './config/docker-config.js';
import { UsageError } from './config/errors.js';
import type { Registry } from './config/registries.js';
import type { Settings } from './config/settings.js';
import { VERSION } from './config/version.js';
import { Bridges, ownAddresses } from './daemon/bridges.js';
import { Daemon } from './daemon/daemon.js';
import { Deliveries } from './daemon/deliveries.js';
import { EventWatcher } from './daemon/event-watcher.js';
import { DELIVERY_REPOSITORY, ExpectedPushes } from './daemon/expected-pushes.js';
import { PushRoute } from './daemon/push-route.js';
import { TemporaryTags } from './daemon/temporary-tags.js';
import { TransferMonitor } from './daemon/transfer-monitor.js';
import { hashName } from './oci/digest.js';
import { hostnameOf, parseImageName } from './oci/reference.js';
import { AccessControl } from './proxy/access-control.js';
import { ConnectionTracker } from './proxy/connection-tracker.js';
import { controlServer, type Operations, type ProxyDescription } from './proxy/control-socket.js';
import { Destinations } from './proxy/destinations.js';
import { Interceptor } from './proxy/interceptor.js';
import { listenerCertificate, listenerNames } from './proxy/listener-tls.js';
import { Listeners } from './proxy/listeners.js';
import { checkForLoop } from './proxy/loop-check.js';
import { ownNames, RequestRouter } from './proxy/request-router.js';
import { StatusRoutes } from './proxy/status-routes.js';
import { Users } from './proxy/users.js';
import { RegistryApi } from './registry/api.js';
import { Audit } from './registry/audit.js';
import { ClientAuth } from './registry/client-auth.js';
import { DaemonPushEndpoint } from './registry/daemon-push-endpoint.js';
import { HostedRegistry } from './registry/hosted-registry.js';
import { Listings } from './registry/listings.js';
import { PullHandler } from './registry/pull-handler.js';
import { TokenIssuer } from './registry/token-issuer.js';
import { Uploads } from './registry/uploads.js';
import { UpstreamRelay } from './registry/upstream-relay.js';
import { BlobCache } from './resolve/blob-cache.js';
import { CacheRules } from './resolve/cache-rules.js';
import { LocalBuilds } from './resolve/local-builds.js';
import { ManifestCache } from './resolve/manifest-cache.js';
import { Prewarmer } from './resolve/prewarm.js';
import { Publisher } from './resolve/publisher.js';
import { Resolver } from './resolve/resolver.js';
import { Explainer } from './resolve/why.js';
import { Activity } from './status/activity.js';
import { createLog, type Log, silentLog } from './status/log.js';
import { Metrics } from './status/metrics.js';
import { takeSnapshot } from './status/snapshot.js';
import { Catalog } from './store/catalog.js';
import { DiskStore } from './store/disk-store.js';
import { Evictor } from './store/evictor.js';
import { lockFolder } from './store/folder-lock.js';
import { Housekeeper, listImages, prune } from './store/housekeeping.js';
import { ImageStore } from './store/image-store.js';
import { RegistryStore } from './store/registry-store.js';
import { Authority } from './tls/authority.js';
import { openCa } from './tls/ca-files.js';
import { readCaFile } from './tls/trust.js';
import { writerFor } from './upstream/copy.js';
import { Keychain } from './upstream/keychain.js';
import { Transport } from './upstream/transport.js';
import { Upstream } from './upstream/upstream.js';

export interface Session {
  operations: Operations;
  /** `deadline` ends the wait for transfers. */
  close(deadline?: AbortSignal): Promise<void>;
}

type Remote = Pick<Registry, 'name' | 'upstreams' | 'credentials' | 'caFile'>;

/** Run last to first, so that each part closes before those it uses. */
type Closers = ((deadline: AbortSignal) => unknown)[];

export function daemonFor(host: string | undefined): Daemon {
  const { env, platform } = process;
  return new Daemon(host, { env, platform, home: homedir(), config: new DockerConfigFile(env) });
}

export function keychainFor(log: Log): Keychain {
  return new Keychain(new DockerConfigFile(process.env), process.env, log);
}

/** The names that a new CA is limited to, if `ca.nameConstraints` asks for that. */
function constraintsFor(settings: Settings): string[] | undefined {
  if (!settings.ca.nameConstraints) return undefined;
  const hosts = settings.registries.all().map(({ name }) => hostnameOf(name));
  return [...new Set([...hosts, 'localhost', ...(settings.tls === true ? listenerNames(settings) : [])])];
}

export function describeSettings(settings: Settings, listen = settings.listen): ProxyDescription {
  return {
    port: listen[0]?.port ?? 0,
    listen,
    caPath: join(settings.certsDir, 'ca.crt'),
    secure: settings.tls !== false,
    registries: settings.registries.all().map(({ name }) => name),
    constrainTo: constraintsFor(settings),
    requiresLogin: Boolean(settings.access.users),
    dockerHost: settings.docker.host,
    distrustfulClients: [],
  };
}

/** Everything that answers for images: the store, the upstreams and the daemon. */
class Core {
  readonly expectedPushes = new ExpectedPushes();
  readonly daemon;
  readonly tags;
  readonly deliveries;
  readonly local;
  readonly resolver;
  readonly publisher;
  readonly explainer;

  private constructor(
    settings: Settings,
    readonly store: ImageStore,
    readonly upstreamOf: (registry: string) => Upstream | undefined,
    keychain: Keychain,
    readonly activity: Activity,
    log: Log,
    secret: () => Buffer,
    closers: Closers,
  ) {
    this.daemon = daemonFor(settings.docker.host);
    this.tags = new TemporaryTags(hashName(realpathSync(settings.dataDir)).slice(0, 8), log);
    const route = new PushRoute(this.expectedPushes, this.tags, log);
    const monitor = new TransferMonitor(activity, log);
    const { transfer } = settings.docker;
    const deliveries = (this.deliveries = new Deliveries({
      transfer,
      store,
      route,
      monitor,
      activity,
      log,
    }));
    const local = (this.local = new LocalBuilds(this.daemon, deliveries, store));
    const rules = new CacheRules(store.catalog, secret, log);
    const manifests = new ManifestCache(store, rules, log);
    const blobs = new BlobCache(store, rules);
    const resolver = (this.resolver = new Resolver({ store, local, manifests, blobs, rules, log }));
    const publisher = (this.publisher = new Publisher({
      store,
      local,
      deliveries,
      route,
      monitor,
      activity,
      log,
    }));
    const { registries } = settings;
    this.explainer = new Explainer({
      registries,
      upstreamOf,
      keychain,
      store,
      local,
      deliveries,
      manifests,
      resolver,
      publisher,
    });
    closers.push(
      () => this.daemon.close(),
      () => blobs.close(),
    );
  }

  static async open(
    settings: Settings,
    activity: Activity,
    log: Log,
    secret: () => Buffer,
    closers: Closers,
  ): Promise<Core> {
    const keychain = keychainFor(log);
    const connect = (registry: Remote): Upstream => {
      // A password that is missing should stop the start, not surface in some later pull.
      if (typeof registry.credentials === 'object') keychain.locate(registry.credentials, registry.name);
      const cas = [registry.caFile, settings.upstreamProxy.caFile].flatMap((file) =>
        file ? readCaFile(file) : [],
      );
      const transport = new Transport(settings.upstreamProxy, cas);
      closers.push(() => transport.close());
      return new Upstream(registry, transport, keychain, () => activity.upstreamErrors.add(registry.name));
    };
    const withUpstream = settings.registries.all().filter(({ upstreams }) => upstreams.length > 0);
    const upstreams = new Map(withUpstream.map((registry) => [registry.name, connect(registry)]));
    const store = await openLibrary(settings, connect, log, closers);
    return new Core(settings, store, (name) => upstreams.get(name), keychain, activity, log, secret, closers);
  }
}

async function openLibrary(
  { store: { registry: url, maxSize, ...login }, dataDir }: Settings,
  connect: (registry: Remote) => Upstream,
  log: Log,
  closers: Closers,
): Promise<ImageStore> {
  if (url) {
    const backend = connect({ ...login, name: url.host, upstreams: [url] });
    const opened = await RegistryStore.open(
      url,
      (path) => writerFor(backend, path, { kind: 'proxy' }),
      join(dataDir, 'tmp'),
    );
    return new ImageStore(opened, new Catalog(opened.records));
  }
  const opened = await DiskStore.open(dataDir);
  const catalog = new Catalog(opened.records);
  const evictor = new Evictor(opened, maxSize, () => catalog.pins(), log);
  closers.push(() => evictor.close());
  return new ImageStore(opened, catalog, evictor);
}

function operationsOf({ explainer, store }: Core): Operations {
  return {
    about: () => Promise.resolve(undefined),
    why: async (name) => {
      const image = parseImageName(name);
      if (!image) throw new UsageError(`"${name}" is not an image name`);
      return explainer.explain(image);
    },
    images: () => listImages(store),
    prune: (request) => prune(store, request),
    reloadCa: () => Promise.resolve(),
  };
}

/** Takes the data folder and builds on it. Whatever fails, what was opened is closed again. */
async function openSession(
  dataDir: string,
  build: (closers: Closers) => Promise<Operations>,
): Promise<Session> {
  const closers: Closers = [];
  const close = async (deadline = AbortSignal.abort()): Promise<void> => {
    for (const closer of closers.splice(0).reverse()) await closer(deadline);
  };
  let built: (operations: Operations) => void;
  const control = controlServer(new Promise((resolve) => (built = resolve)));
  await lockFolder(dataDir, control);
  closers.push(() => control.close().closeAllConnections());
  try {
    const operations = await build(closers);
    built!(operations);
    return { operations, close };
  } catch (error) {
    await close();
    throw error;
  }
}

/** For commands, while no proxy is running. */
export function openOffline(settings: Settings): Promise<Session> {
  for (const { port } of settings.listen) settings.registries.addOwnPort(port);
  return openSession(settings.dataDir, async (closers) =>
    operationsOf(await Core.open(settings, new Activity(), silentLog(), () => Buffer.alloc(0), closers)),
  );
}

function buildApi(core: Core, tokens: TokenIssuer, audit: Audit, closers: Closers): RegistryApi {
  const { store, expectedPushes, activity } = core;
  const uploads = new Uploads(store);
  const auth = new ClientAuth(tokens, expectedPushes);
  closers.push(() => uploads.close());
  return new RegistryApi({
    upstreamOf: core.upstreamOf,
    daemon: core.daemon,
    expectedPushes,
    auth,
    audit,
    pulls: new PullHandler(core.resolver, audit, activity),
    hosted: new HostedRegistry(store, uploads, audit),
    daemonPushes: new DaemonPushEndpoint(expectedPushes, store, uploads),
    listings: new Listings(store),
    relay: new UpstreamRelay(auth, core.publisher, audit, activity),
  });
}

/** Hooks up everything that acts on the daemon's events. */
function followDaemon(
  settings: Settings,
  core: Core,
  watcher: EventWatcher,
  bridges: Bridges,
  listeners: Listeners,
  log: Log,
  closers: Closers,
): void {
  const { registries } = settings;
  watcher.on('networksChanged', () => void bridges.refresh());
  watcher.on('connected', (engine) => {
    void bridges.refresh();
    core.tags
      .sweep(engine)
      .catch((error: unknown) => log.warn(`cannot sweep temporary tags: ${messageOf(error)}`));
  });
  if (settings.docker.prewarm) {
    const prewarmer = new Prewarmer(registries, core.local, core.store.catalog, log);
    watcher.on('tagged', (image) => void prewarmer.tagged(image));
  }
  if (settings.cluster.refreshNodes) {
    const refresher = new NodeRefresher(
      async () => (await core.daemon.engine()).docker,
      () => ({
        ports: listeners.addresses.map(({ port }) => port),
        hostnames: [...ownNames(settings), ...ownAddresses()],
      }),
      async (image) => {
        const registry = registries.find(image.repository.registry);
        return registry && core.local.currentDigests(registry, image);
      },
      log,
    );
    for (const event of ['connected', 'imagesChanged', 'nodeStarted'] as const)
      watcher.on(event, () => refresher.trigger());
    closers.push(() => refresher.stop());
  }
  closers.push(() => watcher.stop());
  void watcher.run();
}

export async function startProxy(
  settings: Settings,
): Promise<Session & { log: Log; forbiddenHosts(): Promise<string[]> }> {
  const activity = new Activity();
  const log = createLog(settings.log, (entry) => activity.problem(entry));
  const { access, registries, upstreamProxy } = settings;
  const users = access.users ? new Users(access.users, log) : undefined;
  let authority: Authority;

  const session = await openSession(settings.dataDir, async (closers) => {
    authority = new Authority(await openCa(settings.certsDir, constraintsFor(settings)));
    const secret = (): Buffer => authority.secret;
    closers.push(() => users?.close());
    const core = await Core.open(settings, activity, log, secret, closers);
    const { store } = core;
    const audit = new Audit(activity, log);
    const api = buildApi(core, new TokenIssuer(secret), audit, closers);
    const watcher = new EventWatcher(
      core.daemon,
      ({ repository }) => repository.path === DELIVERY_REPOSITORY,
      log,
    );
    const bridges = new Bridges(core.daemon);
    const accessControl = new AccessControl(access, bridges, users);
    const tracker = new ConnectionTracker(activity);
    const housekeeper = new Housekeeper(store, log);
    const instance = randomUUID();
    const metrics = new Metrics(activity, {
      storeBytes: () => store.evictor?.size,
      daemonUp: () => watcher.status.connected,
    });

    const about = (): ProxyDescription => ({
      ...describeSettings(settings, listeners.addresses),
      distrustfulClients: [...activity.distrustfulClients],
    });
    const statusRoutes = new StatusRoutes({
      instance,
      caPem: () => authority.ca.pem,
      ready: () => (tracker.draining ? Promise.reject(new Error('shutting down')) : store.backend.check()),
      metrics,
      snapshot: async ({ mayUse }) => {
        const usage = { size: store.evictor?.size, maxSize: store.evictor?.maxSize };
        const builds = await housekeeper.localBuilds();
        const given = {
          version: VERSION,
          daemon: watcher.status,
          registries: about().registries,
          store: usage,
          builds,
          setUp: setUpCommands(about()),
        };
        return takeSnapshot(activity, given, mayUse);
      },
    });
    const router = new RequestRouter(settings, accessControl, api, statusRoutes, audit);
    const advice = (): string =>
      `make it trust ${authority.ca.path}. For a k3d or kind node, run: ${installCaCommand('NODE', authority.ca.path)}`;
    const interceptor = new Interceptor(
      authority,
      activity,
      log,
      advice,
      (request, response, interception) => {
        tracker.request(response);
        void router.intercepted(request, response, interception);
      },
    );
    const listeners: Listeners = new Listeners(
      { registries, accessControl, destinations: new Destinations(settings), interceptor, router, tracker },
      () => listenerCertificate(settings, authority),
      upstreamProxy.caFile ? readCaFile(upstreamProxy.caFile) : [],
      log,
    );
    closers.push(() => listeners.close());
    await listeners.listen(settings.listen);
    core.expectedPushes.host = listeners.loopbackHost;
    await checkForLoop(upstreamProxy, instance, log);
    followDaemon(settings, core, watcher, bridges, listeners, log, closers);
    // The daemon's push is stopped while the port still answers it.
    closers.push(
      () => housekeeper.close(),
      () => within(5000, core.deliveries.close()),
      async (deadline) => {
        if (!(await listeners.drain(deadline, () => core.deliveries.awaited > 0)))
          log.warn('stopping with transfers still under way');
      },
    );
    return {
      ...operationsOf(core),
      about: () => Promise.resolve(about()),
      reloadCa: () => {
        authority.reload();
        return listeners.renew();
      },
    };
  });
  const forbiddenHosts = (): Promise<string[]> =>
    authority.forbidden(registries.all().map(({ name }) => hostnameOf(name)));
  return { ...session, log, forbiddenHosts };
}
