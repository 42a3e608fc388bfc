import { assembleDaemon, type DaemonParts } from '../daemon/assemble.js';
import type { Context } from '../status/context.js';
import { openStore } from '../store/assemble.js';
import type { ImageStore } from '../store/image-store.js';
import { Upstreams } from '../upstream/upstreams.js';
import { BlobCache } from './blob-cache.js';
import { CacheRules } from './cache-rules.js';
import { LocalBuilds } from './local-builds.js';
import { ManifestCache } from './manifest-cache.js';
import { Prewarmer } from './prewarm.js';
import { Publisher } from './publisher.js';
import { Resolver } from './resolver.js';
import { Explainer } from './why.js';

/** Everything that answers for images: the store, the upstreams and the daemon. */
export interface ImageSources extends DaemonParts {
  store: ImageStore;
  upstreams: Upstreams;
  local: LocalBuilds;
  resolver: Resolver;
  publisher: Publisher;
  explainer: Explainer;
}

export async function assembleSources(context: Context, secret: () => Buffer): Promise<ImageSources> {
  const { settings, log, cleanup } = context;
  const upstreams = new Upstreams(context);
  const store = await openStore(context, (url) => upstreams.ofStore(url));
  const docker = assembleDaemon(context, store);
  const local = new LocalBuilds(docker.daemon, docker.deliveries, store);
  const rules = new CacheRules(store.catalog, secret, log);
  const manifests = new ManifestCache(store, rules, log);
  const blobs = new BlobCache(store, rules);
  const parts = { ...context, ...docker, store, upstreams, local, rules, manifests, blobs };
  const [resolver, publisher] = [new Resolver(parts), new Publisher(parts)];
  const explainer = new Explainer({ ...parts, resolver, publisher });
  if (settings.docker.prewarm) {
    const prewarmer = new Prewarmer(settings.registries, local, store.catalog, log);
    docker.watcher.on('tagged', (image) => void prewarmer.tagged(image));
  }
  cleanup.add(() => blobs.close());
  return { ...parts, resolver, publisher, explainer };
}
