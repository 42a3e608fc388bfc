import { UsageError } from '../config/errors.js';
import type { Digest } from '../oci/digest.js';
import { type ImageName, parseImageName } from '../oci/reference.js';
import type { ImageSources } from '../resolve/assemble.js';
import { prefetch, type Prefetched, type PrefetchRequest } from '../resolve/prefetch.js';
import type { Explanation } from '../resolve/why.js';
import type { Context } from '../status/context.js';
import type { PruneReport, PruneRequest } from '../store/collector.js';
import { overBudgetNotice } from '../store/housekeeping.js';
import { listImages, type StoredImage } from '../store/image-list.js';
import { verifyStore } from '../store/scrubber.js';
import type { ProxyDescription } from './description.js';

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
  prune(request: PruneRequest): Promise<PruneReport>;
  pull(request: PrefetchRequest): Promise<Prefetched>;
  remove(image: string): Promise<PruneReport>;
  checkStore(verify: boolean): Promise<StoreHealth>;
  reloadCa(): Promise<void>;
  reloadSettings(): Promise<string[]>;
}

export function requireImageName(text: string): ImageName {
  const image = parseImageName(text);
  if (!image) throw new UsageError(`"${text}" is not an image name like myapp:dev or ghcr.io/acme/app:1.2`);
  return image;
}

/** Those that work whether or not a proxy is serving. */
export function storeOperations({ settings }: Context, sources: ImageSources): Operations {
  const { explainer, store, collector } = sources;
  return {
    about: () => Promise.resolve(undefined),
    why: (name) => explainer.explain(requireImageName(name)),
    images: () => listImages(store),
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
  };
}
