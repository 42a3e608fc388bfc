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
import { DELIVERY_REPOSITORY, Inbox } from './daemon/inbox.js';
import { PushRoute } from './daemon/push-route.js';
import { Supervisor } from './daemon/supervise.js';
import { TemporaryTags } from './daemon/temporary-tags.js';
import { Watcher } from './daemon/watcher.js';
import { hashName } from './oci/digest.js';
import { hostnameOf, parseImageName } from './oci/reference.js';
import { type About, controlServer, type Operations } from './proxy/control.js';
import { Destinations } from './proxy/destinations.js';
import { Doors, ownNames } from './proxy/doors.js';
import { Front } from './proxy/front.js';
import { Gate } from './proxy/gate.js';
import { Interceptor } from './proxy/interceptor.js';
import { listenerCertificate, listenerNames } from './proxy/listener-tls.js';
import { checkForLoop } from './proxy/loop-check.js';
import { Site } from './proxy/site.js';
import { Traffic } from './proxy/traffic.js';
import { Users } from './proxy/users.js';
import { RegistryApi } from './registry/api.js';
import { Audit } from './registry/audit.js';
import { Hosted } from './registry/hosted.js';
import { Intake } from './registry/intake.js';
import { Listings } from './registry/listings.js';
import { Logins } from './registry/logins.js';
import { Passage } from './registry/passage.js';
import { Pulls } from './registry/pulls.js';
import { Tickets } from './registry/tickets.js';
import { Uploads } from './registry/uploads.js';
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
import { Library } from './store/library.js';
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

export function describeSettings(settings: Settings, listen = settings.listen): About {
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
  readonly inbox = new Inbox();
  readonly daemon;
  readonly tags;
  readonly deliveries;
  readonly local;
  readonly resolver;
  readonly publisher;
  readonly explainer;

  private constructor(
    settings: Settings,
    readonly library: Library,
    readonly upstreamOf: (registry: string) => Upstream | undefined,
    keychain: Keychain,
    readonly activity: Activity,
    log: Log,
    secret: () => Buffer,
    closers: Closers,
  ) {
    this.daemon = daemonFor(settings.docker.host);
    this.tags = new TemporaryTags(hashName(realpathSync(settings.dataDir)).slice(0, 8), log);
    const route = new PushRoute(this.inbox, this.tags, log);
    const supervisor = new Supervisor(activity, log);
    const { transfer } = settings.docker;
    const deliveries = (this.deliveries = new Deliveries({
      transfer,
      library,
      route,
      supervisor,
      activity,
      log,
    }));
    const local = (this.local = new LocalBuilds(this.daemon, deliveries, library));
    const rules = new CacheRules(library.catalog, secret, log);
    const manifests = new ManifestCache(library, rules, log);
    const blobs = new BlobCache(library, rules);
    const resolver = (this.resolver = new Resolver({ library, local, manifests, blobs, rules, log }));
    const publisher = (this.publisher = new Publisher({
      library,
      local,
      deliveries,
      route,
      supervisor,
      activity,
      log,
    }));
    const { registries } = settings;
    this.explainer = new Explainer({
      registries,
      upstreamOf,
      keychain,
      library,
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
    const library = await openLibrary(settings, connect, log, closers);
    return new Core(
      settings,
      library,
      (name) => upstreams.get(name),
      keychain,
      activity,
      log,
      secret,
      closers,
    );
  }
}

async function openLibrary(
  { store: { registry: url, maxSize, ...login }, dataDir }: Settings,
  connect: (registry: Remote) => Upstream,
  log: Log,
  closers: Closers,
): Promise<Library> {
  if (url) {
    const backend = connect({ ...login, name: url.host, upstreams: [url] });
    const store = await RegistryStore.open(
      url,
      (path) => writerFor(backend, path, { kind: 'proxy' }),
      join(dataDir, 'tmp'),
    );
    return new Library(store, new Catalog(store.records));
  }
  const store = await DiskStore.open(dataDir);
  const catalog = new Catalog(store.records);
  const evictor = new Evictor(store, maxSize, () => catalog.pins(), log);
  closers.push(() => evictor.close());
  return new Library(store, catalog, evictor);
}

function operationsOf({ explainer, library }: Core): Operations {
  return {
    about: () => Promise.resolve(undefined),
    why: async (name) => {
      const image = parseImageName(name);
      if (!image) throw new UsageError(`"${name}" is not an image name`);
      return explainer.explain(image);
    },
    images: () => listImages(library),
    prune: (request) => prune(library, request),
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

function buildApi(core: Core, tickets: Tickets, audit: Audit, closers: Closers): RegistryApi {
  const { library, inbox, activity } = core;
  const uploads = new Uploads(library);
  const logins = new Logins(tickets, inbox);
  closers.push(() => uploads.close());
  return new RegistryApi({
    upstreamOf: core.upstreamOf,
    daemon: core.daemon,
    inbox,
    logins,
    audit,
    pulls: new Pulls(core.resolver, audit, activity),
    hosted: new Hosted(library, uploads, audit),
    intake: new Intake(inbox, library, uploads),
    listings: new Listings(library),
    passage: new Passage(logins, core.publisher, audit, activity),
  });
}

/** Hooks up everything that acts on the daemon's events. */
function followDaemon(
  settings: Settings,
  core: Core,
  watcher: Watcher,
  bridges: Bridges,
  front: Front,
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
    const prewarmer = new Prewarmer(registries, core.local, core.library.catalog, log);
    watcher.on('tagged', (image) => void prewarmer.tagged(image));
  }
  if (settings.cluster.refreshNodes) {
    const refresher = new NodeRefresher(
      async () => (await core.daemon.engine()).docker,
      () => ({
        ports: front.addresses.map(({ port }) => port),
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
    const { library } = core;
    const audit = new Audit(activity, log);
    const api = buildApi(core, new Tickets(secret), audit, closers);
    const watcher = new Watcher(
      core.daemon,
      ({ repository }) => repository.path === DELIVERY_REPOSITORY,
      log,
    );
    const bridges = new Bridges(core.daemon);
    const gate = new Gate(access, bridges, users);
    const traffic = new Traffic(activity);
    const housekeeper = new Housekeeper(library, log);
    const instance = randomUUID();
    const metrics = new Metrics(activity, {
      storeBytes: () => library.evictor?.size,
      daemonUp: () => watcher.status.connected,
    });

    const about = (): About => ({
      ...describeSettings(settings, front.addresses),
      distrustfulClients: [...activity.distrustfulClients],
    });
    const site = new Site({
      instance,
      caPem: () => authority.ca.pem,
      ready: () => (traffic.draining ? Promise.reject(new Error('shutting down')) : library.store.check()),
      metrics,
      snapshot: async ({ mayUse }) => {
        const store = { size: library.evictor?.size, maxSize: library.evictor?.maxSize };
        const builds = await housekeeper.localBuilds();
        const given = {
          version: VERSION,
          daemon: watcher.status,
          registries: about().registries,
          store,
          builds,
          setUp: setUpCommands(about()),
        };
        return takeSnapshot(activity, given, mayUse);
      },
    });
    const doors = new Doors(settings, gate, api, site, audit);
    const advice = (): string =>
      `make it trust ${authority.ca.path}. For a k3d or kind node, run: ${installCaCommand('NODE', authority.ca.path)}`;
    const interceptor = new Interceptor(
      authority,
      activity,
      log,
      advice,
      (request, response, interception) => {
        traffic.request(response);
        void doors.intercepted(request, response, interception);
      },
    );
    const front: Front = new Front(
      { registries, gate, destinations: new Destinations(settings), interceptor, doors, traffic },
      () => listenerCertificate(settings, authority),
      upstreamProxy.caFile ? readCaFile(upstreamProxy.caFile) : [],
      log,
    );
    closers.push(() => front.close());
    await front.listen(settings.listen);
    core.inbox.host = front.loopbackHost;
    await checkForLoop(upstreamProxy, instance, log);
    followDaemon(settings, core, watcher, bridges, front, log, closers);
    // The daemon's push is stopped while the port still answers it.
    closers.push(
      () => housekeeper.close(),
      () => within(5000, core.deliveries.close()),
      async (deadline) => {
        if (!(await front.drain(deadline, () => core.deliveries.awaited > 0)))
          log.warn('stopping with transfers still under way');
      },
    );
    return {
      ...operationsOf(core),
      about: () => Promise.resolve(about()),
      reloadCa: () => {
        authority.reload();
        return front.renew();
      },
    };
  });
  const forbiddenHosts = (): Promise<string[]> =>
    authority.forbidden(registries.all().map(({ name }) => hostnameOf(name)));
  return { ...session, log, forbiddenHosts };
}
