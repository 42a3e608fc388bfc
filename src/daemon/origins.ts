import { LRUCache } from 'lru-cache';
import { limits } from '../config/limits.js';
import { type Digest, hexOf, isDigest } from '../oci/digest.js';
import type { FactRow } from '../store/catalog.js';
import type { Table } from '../store/table.js';
import type { Engine } from './engine.js';
import type { DockerEvent } from './event-watcher.js';
import { type ImageOrigin, inspect, type LocalImage } from './images.js';
import { jsonLines } from './json-lines.js';
import { asImageId } from './tag-events.js';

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

/** How the daemon came by its images. An inspection seldom says, so its events fill that in. */
export class ImageOrigins {
  private readonly seen = new LRUCache<Digest, Known>({ max: 5000 });
  private noting: Promise<unknown> = Promise.resolve();
  private watched?: { engine: Engine; since: number };

  constructor(
    private readonly rows: Table<FactRow>,
    /** Only publishing needs the answer to outlast a restart. */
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
      // Docker's pull event has only the name, which a build may have taken since.
      const image = isDigest(subject) ? undefined : await inspect(engine, subject);
      const id = isDigest(subject) ? subject : image?.origin !== 'built' && image?.id;
      if (!id || this.seen.get(id) === 'built') return;
      this.seen.set(id, origin);
      if (this.shouldKeep()) await this.rows.put({ subject: origin, name: id });
    };
    this.noting = this.noting.then(record).catch(() => undefined);
  }

  /** From what is at hand. */
  atAGlance({ id, origin }: LocalImage): ImageOrigin {
    return this.seen.get(id) ?? origin;
  }

  /** Also from the records, and from the events that the daemon still remembers. */
  async of(image: LocalImage): Promise<ImageOrigin> {
    const { engine, id } = image;
    const events = await recentEvents(engine).catch(() => []);
    for (const event of events)
      if (event.Type === 'image' && event.Actor?.ID?.endsWith(hexOf(id))) this.note(engine, event);
    await this.noting;
    if (this.seen.get(id) === 'built' || (await this.rows.get('built', id))) return 'built';
    if (this.seen.has(id) || (await this.rows.get('pulled', id))) return 'pulled';
    if (image.origin !== 'unknown') return image.origin;
    // Docker before 27 and Podman 4 have no event for a build. But it is younger than our watch, and came by no other.
    const cameWhileWatched =
      this.watched?.engine === engine && image.created > this.watched.since && events.length > 0;
    const isFromElsewhere = ({ Action = '', Actor }: DockerEvent): boolean =>
      Action === 'pull' && image.tags.some((tag) => tag.endsWith(Actor?.ID ?? ''));
    return cameWhileWatched && !events.some(isFromElsewhere) ? 'built' : 'unknown';
  }
}

/** The image events among the last 256 or so of all kinds, which is all that a daemon keeps. */
export async function recentEvents(engine: Engine): Promise<DockerEvent[]> {
  const { SystemTime } = await engine.json<{ SystemTime: string }>({ path: '/info' });
  const query = {
    since: '1',
    until: String(Date.parse(SystemTime) / 1000),
    ...(engine.isPodman && { stream: 'false' }),
  };
  const stream = await engine.stream({
    path: '/events',
    query,
    signal: AbortSignal.timeout(limits.daemonAnswer),
  });
  const events: DockerEvent[] = [];
  for await (const event of jsonLines<DockerEvent>(stream))
    if (event.Type === 'image' || events.length === 0) events.push(event);
  return events;
}
