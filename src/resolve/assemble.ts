import { assembleDaemon, type DaemonParts } from '../daemon/assemble.js';
import type { BuildSource } from '../rollout/observe/build-source.js';
import type { Context } from '../status/context.js';
import { openStore, type Stores } from '../store/assemble.js';
import { Upstreams } from '../upstream/upstreams.js';
import { Views } from './answer.js';
import { BlobCache } from './blob-cache.js';
import { CurrentBuilds } from './current-builds.js';
import { DigestResolver } from './digest-resolver.js';
import { Grants } from './grants.js';
import { LocalBuilds } from './local-builds.js';
import { ManifestCache } from './manifest-cache.js';
import { MovedTags } from './moved-tags.js';
import { NameHints } from './name-hints.js';
import { Prewarmer } from './prewarm.js';
import { Publisher } from './publisher.js';
import { TagLists } from './tag-lists.js';
import { TagResolver } from './tag-resolver.js';
import { Explainer } from './why.js';

/** Everything that answers for images: the store, the upstreams and the daemon. */
export interface ImageSources extends DaemonParts, Stores {
  upstreams: Upstreams;
  views: Views;
  tags: TagResolver;
  digests: DigestResolver;
  blobs: BlobCache;
  tagLists: TagLists;
  publisher: Publisher;
  explainer: Explainer;
  hints: NameHints;
  buildsAt: (daemonUrl: string) => BuildSource;
}

export async function assembleSources(context: Context, secret: () => Buffer): Promise<ImageSources> {
  const upstreams = new Upstreams(context);
  const stores = await openStore(context, (url) => upstreams.ofStore(url));
  const { store, cache } = stores;
  const docker = assembleDaemon(context, store, cache);
  const { daemon, deliveries, watcher } = docker;
  const grants = new Grants(cache.catalog, secret);
  const base = {
    ...context,
    ...docker,
    ...stores,
    upstreams,
    views: new Views(upstreams, store, cache),
    local: new LocalBuilds(daemon, deliveries, store),
    manifests: new ManifestCache(cache, grants),
    blobs: new BlobCache(cache, grants),
    movedTags: new MovedTags(context.notices, daemon),
  };
  const parts = { ...base, digests: new DigestResolver(base), publisher: new Publisher(base) };
  const tags = new TagResolver(parts);
  const prewarmer = new Prewarmer({ ...parts, tags });
  watcher.on('tagged', (image) => void prewarmer.tagged(image));
  watcher.on('imagesChanged', () => void parts.movedTags.imagesChanged());
  context.cleanup.add(() => parts.blobs.close());
  const hints = new NameHints(daemon, context.settings);
  return {
    ...parts,
    tags,
    hints,
    buildsAt: (daemonUrl) => new CurrentBuilds(daemonUrl, { ...parts, tags, hints }),
    tagLists: new TagLists(parts),
    explainer: new Explainer({ ...parts, hints }),
  };
}
