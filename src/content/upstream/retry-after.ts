import { setTimeout as sleep } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import type { Timeouts } from '../../base/timeouts.js';
import { UpstreamUnavailable } from './http/errors.js';

/** One wrong header must not close a registry for days. */
const LONGEST_PAUSE = 60 * 60_000;

/** Reads a Retry-After header, which has seconds or a date, as milliseconds from now. It is 0 for anything else. */
export function parseRetryAfter(header = '', now = Date.now()): number {
  const pause = /^\d+$/.test(header)
    ? Number(header) * 1000
    : /GMT$/.test(header)
      ? Date.parse(header) - now
      : 0;
  return pause > 0 ? Math.min(pause, LONGEST_PAUSE) : 0;
}

/** Keeps all clients together to a registry's `Retry-After`. Each key names the requests that share one limit. */
export class RetryAfter {
  private readonly pauses = new LRUCache<string, { until: number; error: UpstreamUnavailable }>({
    max: 1000,
  });

  constructor(private readonly timeouts: Timeouts) {}

  note(key: string, error: UpstreamUnavailable): void {
    const pause = parseRetryAfter(error.outage.retryAfter);
    if (pause > 0) this.pauses.set(key, { until: Date.now() + pause, error });
  }

  /** Resolves when a request may be sent. If that would take too long, it throws what upstream last said. */
  async wait(key: string, patient: boolean): Promise<void> {
    const { until = 0, error } = this.pauses.get(key) ?? {};
    const left = until - Date.now();
    if (!error || left <= 0) return;
    if (patient && left <= this.timeouts.longestRetryAfterWait) return sleep(left);
    const retryAfter = String(Math.ceil(left / 1000));
    throw new UpstreamUnavailable(error.message, { ...error.outage, passing: false, retryAfter });
  }
}
