import { LRUCache } from 'lru-cache';
import { isDigest } from '../oci/digest.js';
import { formatImageName, type ImageName } from '../oci/reference.js';
import { type Engine, statusOf } from './engine.js';
import { inspect, type LocalImage } from './images.js';
import { likelySpellings, namesIn, readName } from './names.js';
import { imageOfList } from './podman-lists.js';

async function imageNamed(engine: Engine, name: string, wanted: ImageName): Promise<LocalImage | undefined> {
  const found = await inspect(engine, name);
  if (isDigest(wanted.reference)) return found;
  // Daemons also match id prefixes and parts of names.
  const isWanted = (tag: string): boolean => {
    const parsed = readName(engine, tag);
    return parsed !== undefined && formatImageName(parsed) === formatImageName(wanted);
  };
  if (found?.tags.some(isWanted)) return found;
  return engine.isPodman ? imageOfList(engine, name, found) : undefined;
}

/** The image that `docker run NAME` would run; failing that, the one under another spelling of the name. */
async function findImage(
  engine: Engine,
  wanted: ImageName,
  spellings: string[],
): Promise<LocalImage | undefined> {
  for (const name of spellings) {
    const found = await imageNamed(engine, name, wanted);
    if (found) return found;
  }
  const [other] = isDigest(wanted.reference)
    ? []
    : await namesIn(engine, wanted.repository, wanted.reference);
  return other && imageNamed(engine, other.text, wanted);
}

/**
 * Asks the daemon which image a name has, by the quickest call that tells. On the containerd store an
 * inspect takes twice as long as the history, which also gives the id. So where that id is the one
 * that we inspected last, the rest of that inspection still holds. Any other answer means inspecting.
 */
export class ImageFinder {
  private readonly inspected = new LRUCache<string, LocalImage>({ max: 500, ttl: 10 * 60_000 });

  async find(engine: Engine, image: ImageName, asWritten?: string): Promise<LocalImage | undefined> {
    const spellings = likelySpellings(engine, image, asWritten);
    const name = spellings[0]!;
    const last = this.inspected.get(name);
    if (last?.engine === engine) {
      const history = await engine
        .json<{ Id?: string }[]>({ path: `/images/${name}/history` })
        .catch((error: unknown) => {
          if (statusOf(error) === undefined) throw error;
        });
      if (history?.[0]?.Id === last.id) return last;
    }
    const found = await findImage(engine, image, spellings);
    // Only the containerd store lists parts, and an image that has only some can gain more under the same id.
    const isWorthKeeping =
      found?.name === name && found.parts && !found.partial && !isDigest(image.reference);
    this.inspected.set(name, isWorthKeeping ? found : undefined);
    return found;
  }

  /** Saves asking twice after tags have moved. Answers are right without it. */
  expectChanges(): void {
    this.inspected.clear();
  }
}
