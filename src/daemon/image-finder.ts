import { LRUCache } from 'lru-cache';
import { isDigest } from '../oci/digest.js';
import { formatImageName, type ImageName } from '../oci/reference.js';
import { type Engine, statusOf } from './engine.js';
import { findImage, type LocalImage } from './images.js';

/**
 * Asks the daemon which image a name has, by the quickest call that tells. On the containerd store an
 * inspect takes twice as long as the history, which also gives the id. So where that id is the one
 * that we inspected last, the rest of that inspection still holds. Any other answer means inspecting.
 */
export class ImageFinder {
  private readonly inspected = new LRUCache<string, LocalImage>({ max: 500, ttl: 10 * 60_000 });

  async find(engine: Engine, image: ImageName): Promise<LocalImage | undefined> {
    const name = formatImageName(image);
    const last = this.inspected.get(name);
    if (last?.engine === engine) {
      const history = await engine
        .json<{ Id?: string }[]>({ path: `/images/${name}/history` })
        .catch((error: unknown) => {
          if (statusOf(error) === undefined) throw error;
        });
      if (history?.[0]?.Id === last.id) return last;
    }
    const found = await findImage(engine, image);
    // Only the containerd store lists parts, and an image that has only some can gain more under the same id.
    const isWorthKeeping = found?.parts && !found.partial && !isDigest(image.reference);
    this.inspected.set(name, isWorthKeeping ? found : undefined);
    return found;
  }

  /** Saves asking twice after tags have moved. Answers are right without it. */
  expectChanges(): void {
    this.inspected.clear();
  }
}
