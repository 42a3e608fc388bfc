import type { Context } from '../../base/context.js';
import { logFailure } from '../../base/status/log.js';
import { BlobCache } from '../../content/cache/blob-cache.js';
import { Grants } from '../../content/cache/grants.js';
import { ManifestCache } from '../../content/cache/manifest-cache.js';
import { RepositoryViews } from '../../content/repository-view.js';
import type { SupplierOf } from '../../content/supplier.js';
import { UpstreamPool } from '../../content/upstream/pool.js';
import { daemonFor } from '../../docker/daemon/daemon.js';
import { DaemonsInUse } from '../../docker/daemon/daemons-in-use.js';
import { DaemonSuppliers } from '../../docker/supply/daemon-suppliers.js';
import { LastBuilds } from '../../docker/supply/last-builds.js';
import { Publisher } from '../../docker/supply/publisher.js';
import { AccessControl } from '../../proxy/access/access-control.js';
import { Bridges } from '../../proxy/access/bridges.js';
import { NodeTokens } from '../../proxy/access/node-tokens.js';
import { daemonMirrors } from '../../proxy/listener/loop-check.js';
import { MovedTags } from '../../resolve/advice/moved-tags.js';
import { NameHints } from '../../resolve/advice/name-hints.js';
import { DigestResolver } from '../../resolve/digest-resolver.js';
import { Prewarmer } from '../../resolve/prewarm.js';
import { TagLists } from '../../resolve/tag-lists.js';
import { TagResolver } from '../../resolve/tag-resolver.js';
import { assembleDocker, type DockerParts } from './daemon.js';
import { assembleGateway, type GatewayParts } from './gateway.js';
import { openStore, type Stores } from './store.js';

/** The parts that say which image a name has, and fetch it. */
export interface Resolvers {
  views: RepositoryViews;
  supplierOf: SupplierOf;
  manifests: ManifestCache;
  tagLists: TagLists;
  publisher: Publisher;
  tags: TagResolver;
  digests: DigestResolver;
  blobs: BlobCache;
  hints: NameHints;
}

/** The places that images come from, the resolvers that choose among them, and who may use them. */
export interface ImageSources {
  docker: DockerParts;
  upstreams: UpstreamPool;
  stores: Stores;
  resolvers: Resolvers;
  lastBuilds: LastBuilds;
  gateway: GatewayParts;
  accessControl: AccessControl;
  nodeTokens: NodeTokens;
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

export async function assembleSources(context: Context): Promise<ImageSources> {
  const { settings, timeouts, notices, log, cleanup, port, instance, secret } = context;
  const inUse = await DaemonsInUse.open(settings.dataDir, log);
  const daemon = daemonFor(settings.docker.host, timeouts, inUse);
  const mirrors = daemonMirrors(daemon, instance);
  const upstreams = new UpstreamPool({
    ...context,
    daemon: {
      isPodman: () => daemon.isPodman,
      mirrors: async () => (port.addresses.length > 0 ? mirrors() : []),
    },
  });
  cleanup.add(() => upstreams.close());
  const stores = await openStore(context, upstreams);
  const docker = assembleDocker(context, daemon, inUse, stores);
  const [{ store, cache }, { watcher }] = [stores, docker];
  const nodeTokens = new NodeTokens(secret);
  const accessControl = assembleAccess(context, docker, nodeTokens);
  const gateway = assembleGateway(context, stores, accessControl);

  const grants = new Grants(cache.catalog, secret);
  const manifests = new ManifestCache(cache, grants, timeouts);
  const blobs = new BlobCache(cache, grants, timeouts);
  cleanup.add(() => blobs.close());

  const views = new RepositoryViews(settings.registries, upstreams, store, cache);
  const lastBuilds = new LastBuilds(views, store, context);
  const unnoted = logFailure(log, "cannot follow the daemon's tags");
  watcher.on('imageEvent', (event, engine) => void lastBuilds.heard(engine, event).catch(unnoted));
  const suppliers = new DaemonSuppliers({ ...docker, store, lastBuilds });
  const publisher = new Publisher({
    ...context,
    ...docker,
    suppliers,
    store,
    upstreams,
    route: docker.push.route,
  });
  const movedTags = new MovedTags(notices, daemon);
  const digests = new DigestResolver({ daemon: suppliers, manifests, blobs });
  const supplierOf: SupplierOf = (view, reference) =>
    gateway.laptops.supplierOf(view, reference) ?? publisher.supplierOf(view, reference);
  const tags = new TagResolver({ supplierOf, manifests, digests, movedTags, log });
  const tagLists = new TagLists(tags, suppliers);
  const hints = new NameHints(daemon, settings);

  const prewarmer = new Prewarmer({ settings, daemon, inUse, views, tags, log });
  watcher.on('tagged', (image) => prewarmer.tagged(image));
  watcher.on('imagesChanged', () => void movedTags.imagesChanged());
  return {
    docker,
    upstreams,
    stores,
    lastBuilds,
    gateway,
    accessControl,
    nodeTokens,
    resolvers: { views, supplierOf, manifests, tagLists, publisher, tags, digests, blobs, hints },
  };
}
