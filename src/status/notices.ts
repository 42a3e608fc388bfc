import { LRUCache } from 'lru-cache';
import type { Log } from './log.js';

export interface Notice {
  time: string;
  text: string;
  /** What it is about, where that is one image. */
  image?: string;
}

const MOST_IN_GROUP = 10;

/** Things that need the user's attention for as long as they hold. Each is logged once. */
export class Notices {
  private readonly standing = new LRUCache<string, Notice>({ max: 100 });

  constructor(private readonly log: Log) {}

  raise(key: string, text: string, image?: string): void {
    const earlier = this.standing.peek(key);
    if (!earlier) this.log.warn({ event: 'notice', image }, text);
    this.standing.set(key, { time: earlier?.time ?? new Date().toISOString(), text, image });
  }

  clear(key: string): void {
    this.standing.delete(key);
  }

  /** Makes these, by subject, the only notices of a group. */
  replace(group: string, texts: Map<string, string>): void {
    const prefix = `${group}: `;
    for (const key of [...this.standing.keys()])
      if (key.startsWith(prefix) && !texts.has(key.slice(prefix.length))) this.clear(key);
    // More would push each other out, and be logged again each time.
    for (const [subject, text] of [...texts].slice(0, MOST_IN_GROUP)) this.raise(prefix + subject, text);
  }

  all(): Notice[] {
    return [...this.standing.values()];
  }
}
