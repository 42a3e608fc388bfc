import { LRUCache } from 'lru-cache';
import pLimit from 'p-limit';
import type { Digest } from '../../../base/oci/digest.js';
import { parseImageName } from '../../../base/oci/reference.js';
import type { ImageOrigin, OriginRow } from '../../../content/store/rows.js';
import type { Table } from '../../../content/store/table.js';
import { type Engine, LIBPOD, unlessNotFound } from '../engine-api.js';
import { inspect, type LocalImage } from '../images/inspect.js';
import { fullNames } from '../images/names.js';
import { type ImageEvent, pastEvents, rememberedEvents } from './events.js';
import { mayBePulledAt, nameInArchive, shownOrigin } from './signs.js';

export interface Arrival {
  origin: ImageOrigin;
  /** The full names under which it was loaded. */
  names?: string[];
}

/**
 * Answers "was this image built here?", from the daemon's events and, failing those, the image's own signs. The first
 * way that an image is seen to arrive holds for good, so a pulled one stays pulled whatever is done to it later.
 */
export class ImageOrigins {
  private readonly seen = new LRUCache<Digest, Arrival>({ max: 5000 });
  /** The times of the pulls whose image is known. */
  private readonly explained = new LRUCache<number, true>({ max: 1000 });
  private readonly oneAtATime = pLimit(1);
  /** No image that was created after `since` can have been pulled or loaded without our knowing which. */
  private watched?: { engine: Engine; since: number };

  constructor(private readonly rows: Table<OriginRow>) {}

  watching(engine: Engine): void {
    this.watched = { engine, since: Date.now() };
  }

  heard(engine: Engine, event: ImageEvent): void {
    if (event.action === 'tag' || event.action === 'remove') return;
    void this.oneAtATime(async () => {
      const isKnown = await this.learnFrom(engine, event).catch(() => false);
      if (!isKnown && this.watched?.engine === engine)
        this.watched.since = Math.max(this.watched.since, event.time);
    });
  }

  /** Says whether it is known which image the event is about. */
  private async learnFrom(engine: Engine, event: ImageEvent): Promise<boolean> {
    const { action, id, time } = event;
    if (action === 'pull') {
      // Most pull events have only the name, and by now that may be gone, or on another image.
      const name = event.subject || event.names[0];
      const image = id || !name ? undefined : await inspect(engine, name);
      const pulled = id ?? (image && mayBePulledAt(image, time) ? image.id : undefined);
      if (pulled) await this.note(pulled, { origin: 'pulled' });
      if (pulled && !event.mayMoveAny) this.explained.set(time, true);
      return this.explained.has(time);
    }
    if (id && action === 'load') {
      // Only an image that first came by a load keeps its names, and to find them takes three calls.
      const { origin = 'loaded' } = (await this.known(id)) ?? {};
      await this.note(id, {
        origin,
        names: origin === 'loaded' ? await namesFromLoad(engine, id, time) : [],
      });
    } else if (id) await this.note(id, { origin: 'built' });
    return id !== undefined;
  }

  private async known(id: Digest): Promise<Arrival | undefined> {
    if (this.seen.has(id)) return this.seen.get(id);
    for (const origin of ['pulled', 'built', 'loaded', 'unknown'] as const) {
      const row = await this.rows.get(origin, id);
      if (row) return { origin, names: row.names };
    }
    return undefined;
  }

  private async note(id: Digest, arrival: Arrival): Promise<Arrival> {
    const { origin, names: before = [] } = (await this.known(id)) ?? arrival;
    const names = origin === 'loaded' && {
      names: [...new Set([...before, ...(arrival.names ?? [])])].slice(-100),
    };
    this.seen.set(id, { origin, ...names });
    await this.rows.put({ subject: origin, name: id, ...names });
    return { origin, ...names };
  }

  /** The proxy is about to load an image that the daemon had before. That load must not change what it counts as. */
  async comesBack(id: Digest, origin: ImageOrigin): Promise<void> {
    await this.oneAtATime(() => this.note(id, { origin }));
  }

  /** From memory and the inspection, with no call to the daemon or the store. */
  atAGlance(image: LocalImage): ImageOrigin {
    return this.seen.get(image.id)?.origin ?? shownOrigin(image);
  }

  /** From all the evidence. It does not look further if what it knows `isEnough`, as it is for a build or a pull. */
  async of(image: LocalImage, isEnough: (arrival: Arrival) => boolean = () => true): Promise<Arrival> {
    const { engine, id } = image;
    const isFinal = (arrival?: Arrival): arrival is Arrival =>
      arrival !== undefined && (arrival.origin !== 'loaded' || isEnough(arrival));
    const earlier = await this.known(id);
    // This also writes a record that the store lost or refused.
    if (isFinal(earlier)) return this.note(id, earlier);

    const remembered = await rememberedEvents(engine);
    for (const event of remembered?.events ?? []) if (event.id === id) this.heard(engine, event);
    return this.oneAtATime(async () => {
      const [shown, inArchive] = [shownOrigin(image), nameInArchive(image)];
      if (inArchive) return this.note(id, { origin: 'loaded', names: fullNames(engine, [inArchive]) });
      const isBuilt =
        shown === 'built' || (shown === 'unknown' && remembered && this.wasMadeHere(image, remembered));
      return isBuilt ? this.note(id, { origin: 'built' }) : ((await this.known(id)) ?? { origin: shown });
    });
  }

  /**
   * Docker before 27 has no event for a build. But if all its events since an image's creation are known, and none can
   * have brought that image, then it was made here.
   */
  private wasMadeHere(
    { engine, created }: LocalImage,
    remembered: { events: ImageEvent[]; since: number },
  ): boolean {
    const since = Math.min(remembered.since, this.watched?.engine === engine ? this.watched.since : Infinity);
    const mayHaveBroughtIt = ({ action, id, time }: ImageEvent): boolean =>
      (action === 'pull' || action === 'load') && !id && time >= created && !this.explained.has(time);
    // A date in the future is another machine's. The minute allows for the clock of a daemon in a VM.
    const isRecent = created > since && created < Date.now() + 60_000;
    const hasBuildEvents = engine.isPodman || Number.parseInt(engine.version) >= 27;
    return !hasBuildEvents && isRecent && !remembered.events.some(mayHaveBroughtIt);
  }
}

/** The event of a load has no names. They are those of the image that no `docker tag` has given it since. */
async function namesFromLoad(engine: Engine, id: Digest, time: number): Promise<string[]> {
  if (engine.isPodman) {
    // It gives only some of its past events, but it knows all the names that an image has had. Those tell nothing
    // once they are of several repositories.
    const about = await engine
      .json<{ NamesHistory?: string[] }>({ path: `${LIBPOD}/images/${id}/json` })
      .catch(unlessNotFound);
    const history = about?.NamesHistory ?? [];
    const repositories = new Set(history.map((name) => parseImageName(name)?.repository.name));
    return repositories.size === 1 ? fullNames(engine, history) : [];
  }
  const names = fullNames(engine, (await inspect(engine, id))?.tags ?? []);
  const events = await pastEvents(engine);
  const tagged = events?.flatMap((event) =>
    event.action === 'tag' && event.id === id && event.time >= time ? event.names : [],
  );
  return tagged ? names.filter((name) => !tagged.includes(name)) : [];
}
