import { LRUCache } from 'lru-cache';
import type { Log } from './log.js';

export interface Notice {
  time: string;
  text: string;
  /** What it is about, where that is one image. */
  image?: string;
}

const MOST_IN_GROUP = 10;

/**
 * Problems that need the user's attention. Each is logged once, and stays in `status` and on the page until it is
 * cleared.
 */
export class Notices {
  private readonly active = new LRUCache<string, Notice>({ max: 100 });

  constructor(private readonly log: Log) {}

  /** The first word of `key` is the notice's `kind` in the log. */
  raise(key: string, text: string, image?: string): void {
    const earlier = this.active.peek(key);
    if (!earlier) this.log.warn({ event: 'notice', kind: key.split(' ')[0], image }, text);
    this.active.set(key, { time: earlier?.time ?? new Date().toISOString(), text, image });
  }

  has(key: string): boolean {
    return this.active.has(key);
  }

  clear(key: string): void {
    this.active.delete(key);
  }

  /** Replaces all notices of a group. `texts` maps each subject to its text. */
  replace(group: string, texts: Map<string, string>): void {
    const prefix = `${group}: `;
    for (const key of [...this.active.keys()])
      if (key.startsWith(prefix) && !texts.has(key.slice(prefix.length))) this.clear(key);
    // The list has a fixed size. More notices than this would push each other out, and be logged again on each call.
    for (const [subject, text] of [...texts].slice(0, MOST_IN_GROUP)) this.raise(prefix + subject, text);
  }

  all(): Notice[] {
    return [...this.active.values()];
  }
}
