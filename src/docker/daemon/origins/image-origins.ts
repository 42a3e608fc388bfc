import { LRUCache } from 'lru-cache';
import pLimit from 'p-limit';
import type { Digest } from '../../../base/oci/digest.js';
import type { FactRow, ImageOrigin } from '../../../content/store/rows.js';
import type { Table } from '../../../content/store/table.js';
import type { Engine } from '../engine-api.js';
import { inspect, type LocalImage } from '../images/inspect.js';
import { type ImageEvent, pastEvents } from './events.js';
import { shownOrigin } from './signs.js';

type Known = Exclude<ImageOrigin, 'unknown'>;

const BY_ACTION: Partial<Record<ImageEvent['action'], Known>> = {
  create: 'built',
  build: 'built',
  load: 'loaded',
  pull: 'pulled',
};

/** Answers "was this image built here?", from the daemon's events and, failing those, the image's own signs. */
export class ImageOrigins {
  private readonly seen = new LRUCache<Digest, Known>({ max: 5000 });
  private readonly oneAtATime = pLimit(1);
  /** No image that was created after `since` can have been pulled or loaded without an event that names it. */
  private watched?: { engine: Engine; since: number };

  constructor(
    private readonly rows: Table<FactRow>,
    /** Whether to write what is learnt to the store. It is needed after a restart only where builds leave the machine. */
    private readonly shouldKeep: () => boolean,
  ) {}

  watching(engine: Engine): void {
    this.watched = { engine, since: Date.now() };
  }

  heard(engine: Engine, event: ImageEvent): void {
    const origin = BY_ACTION[event.action];
    if (!origin) return;
    if (!event.subject) {
      // Podman 4 does not say which image it has pulled or loaded. It may be any that existed by then.
      if (origin !== 'built' && this.watched?.engine === engine)
        this.watched.since = Math.max(this.watched.since, event.time);
      return;
    }
    this.oneAtATime(async () => {
      // Docker's pull event has only the tag. A build may have taken that tag by now, and must not be noted as pulled.
      const image = event.id ? undefined : await inspect(engine, event.subject);
      const id = image && shownOrigin(image) !== 'built' ? image.id : event.id;
      if (!id || this.seen.get(id) === 'built') return;
      this.seen.set(id, origin);
      if (this.shouldKeep()) await this.rows.put({ subject: origin, name: id });
    }).catch(() => undefined);
  }

  /** From memory and the inspection, with no call to the daemon or the store. */
  atAGlance(image: LocalImage): ImageOrigin {
    return this.seen.get(image.id) ?? shownOrigin(image);
  }

  /** As `of`, and remembers a build for good. Later questions about it then cost nothing. */
  async confirmed(image: LocalImage): Promise<ImageOrigin> {
    const origin = this.seen.get(image.id) === 'built' ? 'built' : await this.of(image);
    if (origin !== 'built') return origin;
    this.seen.set(image.id, 'built');
    await this.rows.put({ subject: 'built', name: image.id });
    return 'built';
  }

  /** From all the evidence: also the store's records, and the events that the daemon still remembers. */
  async of(image: LocalImage): Promise<ImageOrigin> {
    const { engine, id } = image;
    const events = await pastEvents(engine);
    for (const event of events ?? []) if (event.id === id || !event.subject) this.heard(engine, event);
    await this.oneAtATime(() => undefined);
    for (const origin of ['built', 'pulled', 'loaded'] as const)
      if (this.seen.get(id) === origin || (await this.rows.get(origin, id))) return origin;
    const shown = shownOrigin(image);
    if (shown !== 'unknown' || !events) return shown;
    // Docker before 27 and Podman 4 have no event for a build. An image counts as built if it was created while we
    // watched, and no pull brought it.
    const cameWhileWatched = this.watched?.engine === engine && image.created > this.watched.since;
    const brought = ({ action, subject }: ImageEvent): boolean =>
      action === 'pull' && subject !== '' && image.tags.some((tag) => tag.endsWith(subject));
    return cameWhileWatched && !events.some(brought) ? 'built' : 'unknown';
  }
}
