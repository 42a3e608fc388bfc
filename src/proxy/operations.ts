import { UsageError } from '../config/errors.js';
import { parseImageName } from '../oci/reference.js';
import type { ImageSources } from '../resolve/assemble.js';
import { listImages, prune } from '../store/housekeeping.js';
import type { Operations } from './control-socket.js';

/** What commands can ask for, whether or not a proxy is serving. */
export function storeOperations({ explainer, store }: ImageSources): Operations {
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
