// Answers "did the user set this tag, or a pull?". That is not the image's origin: `docker tag` of a pulled image is
// the user's doing. The daemon forgets its events, so each tag has a record. Where they were lost, it says `unknown`.
import { join } from 'node:path';
import * as z from 'zod';
import { type Digest, hashName, isDigest } from '../../../base/oci/digest.js';
import type { Log } from '../../../base/status/log.js';
import { StateFile } from '../../../content/store/disk/state-file.js';
import { type ImageEvent, setsTags } from './events.js';

const digest = z.custom<Digest>(isDigest);
const recordSchema = z.object({
  id: digest,
  /** Why the tag has the image that it has. `user` is a build, `docker tag` or `docker load`. */
  cause: z.enum(['user', 'pull', 'unknown', 'removal']),
  /** The time of the event that gave the cause. For a removal, the time when it was noticed. */
  time: z.number().optional(),
  /** The time of the latest event about this name. An event that is no newer has been seen before. */
  heardUntil: z.number(),
  /** The tag had this id when the history began. */
  original: z.boolean().optional(),
  /** The image as last inspected. It may be an earlier one than `id`. */
  content: z.object({ digests: z.array(digest), since: z.number(), movedAt: z.number() }).optional(),
});

export type HistoryEntry = z.infer<typeof recordSchema>;
export type Cause = HistoryEntry['cause'];
type TagContent = NonNullable<HistoryEntry['content']>;
export type HistoryFile = StateFile<Record<string, HistoryEntry>>;
export type TagHistory = ReadonlyMap<string, HistoryEntry>;

/** Keeps one daemon's history across restarts. Without it, rollouts only restart less. */
export const historyFile = (dataDir: string, daemonUrl: string, log: Log): HistoryFile =>
  new StateFile(
    dataDir,
    join('tag-history', `${hashName(daemonUrl)}.json`),
    z.record(z.string(), recordSchema),
    log,
  );

/** A removed tag is remembered this long, so that a node which was stopped meanwhile still drops the build. */
const REMOVAL_KEPT = 7 * 24 * 60 * 60 * 1000;

function moved(before: HistoryEntry | undefined, id: Digest): HistoryEntry {
  const content = before?.cause === 'removal' ? undefined : before?.content;
  return { id, cause: 'unknown', heardUntil: before?.heardUntil ?? 0, content };
}

/**
 * Works out a tag's cause from the events, of which the latest decides. A pull that finds the user's own build up to
 * date does not make it a pulled image.
 */
function explained(name: string, record: HistoryEntry, events: ImageEvent[]): HistoryEntry {
  const news = events.filter(
    (event) =>
      event.time > record.heardUntil &&
      (['tag', 'pull'].includes(event.action)
        ? event.names.includes(name)
        : setsTags(event) && event.id === record.id),
  );
  const last = news.at(-1);
  if (!last) return record;
  const heard = { ...record, heardUntil: last.time };
  if (last.action === 'pull')
    return record.cause === 'unknown' ? { ...heard, cause: 'pull', time: last.time } : heard;
  return last.id === record.id && record.cause !== 'user'
    ? { ...heard, cause: 'user', time: last.time }
    : heard;
}

/**
 * Gives the history after a reading of the daemon's tags. `ids` has each name that was read, with undefined if the
 * daemon lacks it. `events` are those from before the reading, oldest first.
 */
export function updateHistory(
  history: TagHistory | undefined,
  ids: Map<string, Digest | undefined>,
  events: ImageEvent[],
  now: number,
): TagHistory {
  const isKept = ({ cause, time = 0 }: HistoryEntry): boolean =>
    cause !== 'removal' || time > now - REMOVAL_KEPT;
  const next = new Map([...(history ?? [])].filter(([, record]) => isKept(record)));
  for (const [name, id] of ids) {
    const before = next.get(name);
    if (id) {
      const isSame = before?.id === id && before.cause !== 'removal';
      const record = isSame ? before : { ...moved(before, id), ...(!history && { original: true }) };
      next.set(name, explained(name, record, events));
    } else if (before && before.cause !== 'removal')
      next.set(name, { ...before, cause: 'removal', time: now });
  }
  return next;
}

/** A rebuild that changes only attestations has a new id and the same content. For rollouts, the tag has not moved. */
export function contentOf(record: HistoryEntry, digests: Digest[], tagged: number, now: number): TagContent {
  const { content } = record;
  if (content?.digests.join() === digests.join()) return content;
  const movedAt = record.original ? 0 : Math.max(Math.floor(now / 1000), (content?.movedAt ?? 0) + 1);
  return { digests, since: record.time ?? tagged, movedAt };
}

/** The record's cause, or what the image shows where events were lost. */
export const causeOf = ({ cause }: HistoryEntry, showsNoPull: boolean): Cause =>
  cause === 'unknown' && showsNoPull ? 'user' : cause;
