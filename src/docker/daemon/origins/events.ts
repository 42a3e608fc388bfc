import { activeTimeoutSignal } from '../../../base/async/deadline.js';
import { type Digest, isDigest } from '../../../base/oci/digest.js';
import { formatImageName } from '../../../base/oci/reference.js';
import type { Engine } from '../engine-api.js';
import { asImageId, isProxysOwn, readNames } from '../images/names.js';
import { jsonLines } from '../json-lines.js';

export interface DockerEvent {
  Type?: string;
  Action?: string;
  timeNano?: number;
  Actor?: { ID?: string; Attributes?: Record<string, string | undefined> };
}

/** What happened to an image, in the same words for every kind of daemon. */
export interface ImageEvent {
  /** `create` makes an image whose tags get events of their own. `build` and `load` set tags without naming them. */
  action: 'create' | 'build' | 'load' | 'pull' | 'tag' | 'remove';
  time: number;
  id?: Digest;
  /** The image as the daemon wrote it, by an id or a name. */
  subject: string;
  /** The full names that a `pull` or a `tag` has set. */
  names: string[];
  /** It may have moved other tags than those, and than those that had `id`. */
  mayMoveAny: boolean;
}

const ACTIONS: Record<string, ImageEvent['action'] | undefined> = {
  create: 'create',
  commit: 'create',
  build: 'build',
  import: 'build',
  load: 'load',
  loadfromarchive: 'load',
  pull: 'pull',
  tag: 'tag',
  untag: 'remove',
  delete: 'remove',
  remove: 'remove',
};

export const setsTags = ({ action }: ImageEvent): boolean => action !== 'create' && action !== 'remove';

/** Undefined unless the event is about one of the user's images. */
export function readImageEvent(
  engine: Engine,
  { Type, Action = '', Actor, timeNano = 0 }: DockerEvent,
): ImageEvent | undefined {
  const action = ACTIONS[Action];
  // Either field may hold an id or a name. For Docker's pull, only the first has the tag.
  const fields = [Actor?.ID, Actor?.Attributes?.name];
  const [id, text = ''] = [
    fields.map(asImageId).find(Boolean),
    fields.find((field) => field && !asImageId(field)),
  ];
  const images = readNames(engine, text);
  if (Type !== 'image' || !action || images.some(isProxysOwn)) return undefined;
  const event = { action, time: timeNano / 1e6, id, subject: Actor?.ID ?? '' };
  if (action !== 'pull' && action !== 'tag')
    return { ...event, names: [], mayMoveAny: action === 'remove' ? !id : action !== 'create' };
  const names = images.filter(({ reference }) => !isDigest(reference)).map(formatImageName);
  // A pull without a tag may have been `docker pull --all-tags`.
  return { ...event, names, mayMoveAny: action === 'pull' && names.length > 0 && !/:[^/]+$/.test(text) };
}

export const pastEvents = async (engine: Engine): Promise<ImageEvent[] | undefined> =>
  (await rememberedEvents(engine))?.events;

/**
 * The image events that the daemon still remembers, oldest first. It keeps only the last 256 or so, of all kinds
 * together, and `since` is the time of the first. Undefined if it tells of none of any kind, or if a proxy in front of its socket refuses the call.
 */
export async function rememberedEvents(
  engine: Engine,
): Promise<{ events: ImageEvent[]; since: number } | undefined> {
  const events: DockerEvent[] = [];
  try {
    const { SystemTime } = await engine.json<{ SystemTime: string }>({ path: '/info' });
    const query = {
      since: '1',
      until: String(Date.parse(SystemTime) / 1000),
      ...(engine.isPodman && { stream: 'false' }),
    };
    const signal = activeTimeoutSignal(engine.timeouts.daemonAnswer);
    for await (const event of jsonLines<DockerEvent>(await engine.stream({ path: '/events', query, signal })))
      if (event.Type === 'image' || events.length === 0) events.push(event);
  } catch {
    return undefined;
  }
  const since = (events[0]?.timeNano ?? Infinity) / 1e6;
  return events[0] && { events: events.flatMap((event) => readImageEvent(engine, event) ?? []), since };
}
