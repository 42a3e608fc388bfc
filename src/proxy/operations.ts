import type { Attachment } from '../cluster/attach.js';
import type { Clusters, Detachment, Outcomes } from '../cluster/clusters.js';
import { UsageError } from '../config/errors.js';
import type { Digest } from '../oci/digest.js';
import { formatImageName, type ImageName, parseImageName } from '../oci/reference.js';
import type { ImageSources } from '../resolve/assemble.js';
import { prefetch, type Prefetched, type PrefetchRequest } from '../resolve/prefetch.js';
import type { Explanation } from '../resolve/why.js';
import type { RolloutResult } from '../rollout/request.js';
import type { Rollouts } from '../rollout/rollouts.js';
import type { ClusterStatus } from '../status/clusters.js';
import type { Context } from '../status/context.js';
import type { LocalBuild } from '../status/snapshot.js';
import type { PruneReport, PruneRequest } from '../store/collector.js';
import { overBudgetNotice } from '../store/housekeeping.js';
import { listImages, recentBuilds, type StoredImage } from '../store/image-list.js';
import { verifyStore } from '../store/scrubber.js';
import { NOT_RUNNING, type ProxyDescription } from './description.js';

export interface StoreHealth {
  /** Says what to do, where images pushed by hand pass the budget. */
  overBudget?: string;
  verified?: { checked: number; damaged: Digest[] };
}

/** What commands can ask for. */
export interface Operations {
  /** Nothing, unless a proxy is serving. */
  about(): Promise<ProxyDescription | undefined>;
  why(image: string): Promise<Explanation>;
  images(): Promise<StoredImage[]>;
  builds(): Promise<LocalBuild[]>;
  prune(request: PruneRequest): Promise<PruneReport>;
  pull(request: PrefetchRequest): Promise<Prefetched>;
  remove(image: string): Promise<PruneReport>;
  checkStore(verify: boolean): Promise<StoreHealth>;
  reloadCa(): Promise<void>;
  reloadSettings(): Promise<string[]>;
  clusters(): Promise<ClusterStatus[]>;
  /** The same from what the proxy knows already, for those who ask again and again. */
  glance(): Promise<ClusterStatus[]>;
  attach(request: { cluster: string; rollout?: boolean }): Promise<Outcomes<Attachment>>;
  detach(cluster: string): Promise<Outcomes<Detachment>>;
  repairClusters(): Promise<void>;
  rollout(image?: string): Promise<RolloutResult[]>;
  /** What `rollout` would do. It has a name of its own, so that an older proxy can't take it for the real thing. */
  planRollout(image?: string): Promise<RolloutResult[]>;
  /** As SIGTERM does, which Windows lacks. */
  stop(): Promise<void>;
}

export function requireImageName(text: string): ImageName {
  const image = parseImageName(text);
  if (!image) throw new UsageError(`"${text}" is not an image name like myapp:dev or ghcr.io/acme/app:1.2`);
  return image;
}

const needsProxy = (): Promise<never> => Promise.reject(new Error(NOT_RUNNING));

export function clusterOperations(clusters: Clusters, rollouts: Rollouts): Partial<Operations> {
  const inFull = (image?: string): string | undefined => image && formatImageName(requireImageName(image));
  return {
    clusters: () => rollouts.status(),
    glance: () => rollouts.glance(),
    attach: ({ cluster, rollout }) => clusters.attach(cluster, rollout),
    detach: (cluster) => clusters.detach(cluster),
    repairClusters: () => clusters.repair(),
    rollout: (image) => rollouts.rollout({ image: inFull(image) }),
    planRollout: (image) => rollouts.rollout({ image: inFull(image), dryRun: true }),
  };
}

/** Those that work whether or not a proxy is serving. */
export function storeOperations({ settings }: Context, sources: ImageSources): Operations {
  const { explainer, store, collector } = sources;
  return {
    about: () => Promise.resolve(undefined),
    why: (name) => explainer.explain(requireImageName(name)),
    images: () => listImages(store),
    builds: () => recentBuilds(sources.cache)(),
    prune: (request) => collector.prune(request),
    pull: ({ image, platform }) => prefetch(sources, settings.registries, requireImageName(image), platform),
    async remove(name) {
      const removed = await collector.remove(requireImageName(name));
      if (!removed) throw new Error(`the store has no ${name}; see: autoregistry images`);
      return removed;
    },
    async checkStore(verify) {
      const { evictor } = store;
      await store.backend.check();
      await evictor?.trim();
      const overBudget = evictor && overBudgetNotice(evictor.pinnedSize, evictor.maxSize);
      return { overBudget, verified: verify ? await verifyStore(store) : undefined };
    },
    reloadCa: () => Promise.resolve(),
    reloadSettings: () => Promise.resolve([]),
    clusters: () => Promise.resolve([]),
    glance: () => Promise.resolve([]),
    attach: needsProxy,
    detach: needsProxy,
    repairClusters: needsProxy,
    rollout: needsProxy,
    planRollout: needsProxy,
    stop: needsProxy,
  };
}
