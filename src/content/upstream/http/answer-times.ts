import { LRUCache } from 'lru-cache';
import type { Timeouts } from '../../../base/timeouts.js';

/** How long origins take to answer a read. It tells a dead connection from a registry that is merely slow. */
export class AnswerTimes {
  private readonly slowest = new LRUCache<string, number>({ max: 64, ttl: 10 * 60_000 });

  constructor(private readonly timeouts: Timeouts) {}

  note(origin: string, milliseconds: number): void {
    if (milliseconds > (this.slowest.get(origin) ?? 0)) this.slowest.set(origin, milliseconds);
  }

  /** After this many milliseconds without an answer, the connection may be dead. */
  overdueAfter(origin: string): number {
    return Math.max(this.timeouts.silentConnection, 2 * (this.slowest.get(origin) ?? 0));
  }
}
