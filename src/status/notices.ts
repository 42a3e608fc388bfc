import { LRUCache } from 'lru-cache';
import type { Log } from './log.js';

export interface Notice {
  time: string;
  text: string;
  /** What it is about, where that is one image. */
  image?: string;
}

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

  all(): Notice[] {
    return [...this.standing.values()];
  }
}
