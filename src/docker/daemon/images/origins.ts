import { LRUCache } from 'lru-cache';
import pLimit from 'p-limit';
import { type Digest, hexOf, isDigest } from '../../../base/oci/digest.js';
import type { FactRow } from '../../../content/store/catalog.js';
import type { Table } from '../../../content/store/table.js';
import type { Engine } from '../engine-api.js';
import { type DockerEvent, recentEvents } from '../events.js';
import { type ImageOrigin, inspect, type LocalImage } from './inspect.js';
import { asImageId } from './names.js';

type Known = Exclude<ImageOrigin, 'unknown'>;

const BY_ACTION: Record<string, Known> = {
  create: 'built',
  build: 'built',
  commit: 'built',
  import: 'built',
  pull: 'pulled',
  load: 'pulled',
  loadfromarchive: 'pulled',
};

/**
 * Knows whether the daemon built or pulled an image. An inspection seldom says, so this also follows the daemon's
 * events.
 */
export class ImageOrigins {
  private readonly seen = new LRUCache<Digest, Known>({ max: 5000 });
  private readonly oneAtATime = pLimit(1);
  private watched?: { engine: Engine; since: number };

  constructor(
    private readonly rows: Table<FactRow>,
    /** Whether to write what is learnt to the store. Only `pushTo: upstream` and `connect` need it after a restart. */
    private readonly shouldKeep: () => boolean,
  ) {}

  watching(engine: Engine): void {
    this.watched = { engine, since: Date.now() };
  }

  note(engine: Engine, { Action = '', Actor }: DockerEvent): void {
    const origin = BY_ACTION[Action];
    const subject = asImageId(Actor?.ID) ?? Actor?.ID;
    if (!origin || !subject) return;
    const record = async (): Promise<void> => {
      // Docker's pull event has only the tag. A build may have taken that tag by now, and must not be noted as
      // pulled.
      const image = isDigest(subject) ? undefined : await inspect(engine, subject);
      const id = isDigest(subject) ? subject : image?.origin !== 'built' && image?.id;
      if (!id || this.seen.get(id) === 'built') return;
      this.seen.set(id, origin);
      if (this.shouldKeep()) await this.rows.put({ subject: origin, name: id });
    };
    this.oneAtATime(record).catch(() => undefined);
  }

  /** The origin from memory and the inspection, with no call to the daemon or the store. */
  atAGlance({ id, origin }: LocalImage): ImageOrigin {
    return this.seen.get(id) ?? origin;
  }

  /** As `of`, and remembers a build for good. Later questions about it then cost nothing. */
  async confirmed(image: LocalImage): Promise<ImageOrigin> {
    const origin = this.seen.get(image.id) === 'built' ? 'built' : await this.of(image);
    if (origin !== 'built') return origin;
    this.seen.set(image.id, 'built');
    await this.rows.put({ subject: 'built', name: image.id });
    return 'built';
  }

  /** The origin from all the evidence: also the store's records, and the events that the daemon still remembers. */
  async of(image: LocalImage): Promise<ImageOrigin> {
    const { engine, id } = image;
    const events = await recentEvents(engine).catch(() => []);
    for (const event of events)
      if (event.Type === 'image' && event.Actor?.ID?.endsWith(hexOf(id))) this.note(engine, event);
    await this.oneAtATime(() => undefined);
    if (this.seen.get(id) === 'built' || (await this.rows.get('built', id))) return 'built';
    if (this.seen.has(id) || (await this.rows.get('pulled', id))) return 'pulled';
    if (image.origin !== 'unknown') return image.origin;
    // Docker before 27 and Podman 4 have no event for a build. An image counts as built if it was created while we
    // watched, and no pull brought it.
    const cameWhileWatched =
      this.watched?.engine === engine && image.created > this.watched.since && events.length > 0;
    const isFromElsewhere = ({ Action = '', Actor }: DockerEvent): boolean =>
      Action === 'pull' && image.tags.some((tag) => tag.endsWith(Actor?.ID ?? ''));
    return cameWhileWatched && !events.some(isFromElsewhere) ? 'built' : 'unknown';
  }
}
