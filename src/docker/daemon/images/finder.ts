import { LRUCache } from 'lru-cache';
import { isDigest } from '../../../base/oci/digest.js';
import { formatImageName, type ImageName } from '../../../base/oci/reference.js';
import { type Engine, statusOf } from '../engine-api.js';
import { inspect, type LocalImage } from './inspect.js';
import { likelySpellings, namesIn, readNames } from './names.js';
import { imageOfList } from './podman-lists.js';

async function imageNamed(engine: Engine, name: string, wanted: ImageName): Promise<LocalImage | undefined> {
  const found = await inspect(engine, name);
  if (isDigest(wanted.reference)) return found;
  // A daemon also resolves id prefixes and parts of names, so check that the image really has this tag.
  const isWanted = (tag: string): boolean =>
    readNames(engine, tag).map(formatImageName).includes(formatImageName(wanted));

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
 * Asks the daemon which image a name has. On the containerd store an inspect is slow, so it first asks for the
 * image's history, which also gives the id. If that is the id that was inspected last, that inspection is used. This
 * halves the time for a pull of an unchanged tag.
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
    // An inspection is reused only on the containerd store. An image that lacks some platforms is left out, as it
    // can gain them under the same id.
    const isWorthKeeping =
      found?.name === name && found.parts && !found.partial && !isDigest(image.reference);
    this.inspected.set(name, isWorthKeeping ? found : undefined);
    return found;
  }

  /**
   * Forgets all inspections after tags have moved. That only saves a history call; the answers are right without it.
   */
  expectChanges(): void {
    this.inspected.clear();
  }
}
