import type { Timeouts } from '../../base/timeouts.js';

/**
 * The requests that one upstream gets before any client has asked for them. A registry may limit an address's
 * connections or its rate, so they end as soon as they may be in a client's way.
 */
export class EarlyRequests {
  private readonly open = new Set<AbortController>();
  /** When the last one was sent or withdrawn. */
  private lastAt = -Infinity;
  private stoppedAt = -Infinity;
  private lastBlob = { isRedirected: true, milliseconds: 0 };

  constructor(private readonly timeouts: Timeouts) {}

  /** They pay where a blob takes a second request, as to a CDN. Elsewhere the client's own hide the distance. */
  get areWanted(): boolean {
    return this.lastBlob.isRedirected && Date.now() > this.stoppedAt + this.timeouts.readAheadPause;
  }

  /** Whether a refusal that comes now may be their doing. */
  get mayHaveProvoked(): boolean {
    return this.open.size > 0 || Date.now() < this.lastAt + this.timeouts.readAheadAftermath;
  }

  sawBlob(isRedirected: boolean, milliseconds: number): void {
    this.lastBlob = { isRedirected, milliseconds };
  }

  /** Gives what cancels a new one. It counts as early until it is passed to `forget`. */
  begin(): AbortController {
    const control = new AbortController();
    this.open.add(control);
    this.lastAt = Date.now();
    return control;
  }

  forget(control: AbortController): void {
    this.open.delete(control);
  }

  /** Cancels them all, and allows none for a while. */
  stop(): void {
    this.stoppedAt = Date.now();
    if (this.open.size > 0) this.lastAt = Date.now();
    for (const control of this.open) control.abort();
    this.open.clear();
  }

  /** Awaits a client's request. If that is slow, upstream may be holding it back until ours have ended. */
  givingWayTo<T>(answer: Promise<T>, isBlob = false): Promise<T> {
    const patience = this.timeouts.readAheadGivesWay + (isBlob ? 2 * this.lastBlob.milliseconds : 0);
    const timer = setTimeout(() => this.open.size > 0 && this.stop(), patience).unref();
    return answer.finally(() => clearTimeout(timer));
  }
}
