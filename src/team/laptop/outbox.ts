import { once } from 'node:events';
import { isDeepStrictEqual } from 'node:util';
import { Emitter } from '../../base/async/emitter.js';
import type { Context } from '../../base/context.js';
import { limits } from '../../base/limits.js';
import type { Task } from '../../base/status/activity.js';
import { formatBytes, formatDuration } from '../../base/status/format.js';
import type { BuildOutcome, TagReading, TagState } from '../link/protocol.js';

export interface SendStatus {
  image: string;
  state: 'sending' | 'sent' | 'refused';
  /** How much has gone, of the bytes that the gateway lacked. */
  bytes: number;
  total?: number;
  /** Why it was refused, or the gateway's warning about it. */
  reason?: string;
}

interface Entry extends SendStatus {
  turn: number;
  tag: TagState;
  task?: Task;
  startedAt: number;
}

type Parts = Pick<Context, 'activity' | 'notices' | 'log'>;

/** What the gateway has been told of each name over the present link, and what has become of each build. */
export class Outbox extends Emitter<{ news: []; changed: [name: string] }> {
  private readonly entries = new Map<string, Entry>();
  private readonly untold = new Map<string, TagReading>();

  constructor(private readonly parts: Parts) {
    super();
  }

  get builds(): SendStatus[] {
    return [...this.entries.values()].map(({ image, state, bytes, total, reason }) => ({
      image,
      state,
      bytes,
      total,
      reason,
    }));
  }

  /** The build of a name, if the daemon's image with this id is the one that the gateway was told of. */
  buildOf(name: string, id: string): SendStatus | undefined {
    const entry = this.entries.get(name);
    return entry?.tag.state === 'has' && entry.tag.id === id ? entry : undefined;
  }

  /** Takes every reading of the daemon, and queues those that are news. */
  note(reading: TagReading): void {
    const { name, turn, tag } = reading;
    const known = this.entries.get(name);
    if (tag.state === 'down' || tag.state === 'silent' || turn < (known?.turn ?? 0)) return;
    if (known && isDeepStrictEqual(tag, known.tag)) return void (known.turn = turn);
    if (!known && tag.state === 'lacks') return;

    this.forget(name);
    if (tag.state !== 'lacks')
      this.entries.set(name, {
        image: name,
        state: 'sending',
        bytes: 0,
        turn,
        tag,
        startedAt: performance.now(),
      });
    if (tag.state === 'withheld') this.settle(this.entries.get(name)!, 'refused', tag.reason);
    this.tell(reading);
  }

  private tell(reading: TagReading): void {
    this.untold.set(reading.name, reading);
    this.notify('news');
  }

  /** Tells the gateway again of the builds that it refused, since its disk or the quota may have room now. */
  retryRefused(): void {
    for (const { image: name, state, turn, tag } of this.entries.values())
      if (state === 'refused' && tag.state === 'has') this.tell({ name, turn, tag });
  }

  async takeNews(signal: AbortSignal): Promise<TagReading[]> {
    while (this.untold.size === 0) await once(this, 'news', { signal });
    const news = [...this.untold.values()].slice(0, limits.namesPerLaptop);
    for (const { name } of news) this.untold.delete(name);
    return news;
  }

  sentBytes(name: string, count: number): void {
    const entry = this.entries.get(name);
    if (entry?.task) entry.task.bytes = entry.bytes += count;
  }

  hear({ name, id, state, total, reason }: BuildOutcome): void {
    const { activity, log } = this.parts;
    const entry = this.buildOf(name, id) as Entry | undefined;
    if (!entry) return;
    if (entry.task) activity.tasks.delete(entry.task);
    if (state !== 'sending') return this.settle(entry, state, reason);

    Object.assign(entry, {
      state,
      total,
      bytes: 0,
      reason: undefined,
      task: { kind: 'sending', name, bytes: 0, total },
    });
    activity.tasks.add(entry.task!);
    log.info(
      { event: 'send', image: name, state, total },
      `sending ${name} to the gateway (${formatBytes(total ?? 0)} that it lacks)`,
    );
  }

  private settle(entry: Entry, state: 'sent' | 'refused', reason?: string): void {
    const { notices, log } = this.parts;
    const { image, bytes } = entry;
    const ms = Math.round(performance.now() - entry.startedAt);
    if (state === 'sent' && entry.state !== 'sent') {
      const text = entry.task
        ? `sent ${image} to the gateway (${formatBytes(bytes)}) in ${formatDuration(ms)}`
        : `the gateway has ${image} already`;
      log.info({ event: 'send', image, state, bytes, ms }, text);
    }
    if (reason !== entry.reason) notices.clear(`send ${image}`);
    if (reason)
      notices.raise(
        `send ${image}`,
        `${image} ${state === 'sent' ? 'may not run on the cluster' : 'was refused'}: ${reason}`,
        image,
      );
    else notices.clear(`send ${image}`);
    Object.assign(entry, { state, reason, task: undefined });
    this.notify('changed', image);
  }

  private forget(name: string): void {
    const { task } = this.entries.get(name) ?? {};
    if (task) this.parts.activity.tasks.delete(task);
    this.parts.notices.clear(`send ${name}`);
    this.entries.delete(name);
    this.notify('changed', name);
  }

  /** The link has ended. The next one starts from nothing, since another laptop may have supplied the names meanwhile. */
  clear(): void {
    for (const name of [...this.entries.keys()]) this.forget(name);
    this.untold.clear();
  }
}
