import { LATE, type Progress, within } from './deadline.js';

/** How a call to another side ended. `cancelled` is our own doing, and says nothing of that side. */
export type Outcome = 'answered' | 'unanswered' | 'cancelled';

/** Whether upstream, the daemon or the store is in trouble. Each keeps its own, and nothing else may change it. */
export class Health {
  private latest: Outcome = 'answered';

  get isTroubled(): boolean {
    return this.latest === 'unanswered';
  }

  note(outcome: Outcome): void {
    if (outcome !== 'cancelled') this.latest = outcome;
  }

  /** As `within`, and a late answer counts against the other side. Time in a queue of ours that moves does not. */
  async within<T>(milliseconds: number, work: Promise<T>, queue?: Progress): Promise<T | typeof LATE> {
    const result = await within(milliseconds, work, queue);
    if (result === LATE) this.note('unanswered');
    return result;
  }
}
