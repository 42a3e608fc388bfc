import { Emitter } from '../../base/async/emitter.js';
import type { Timeouts } from '../../base/timeouts.js';
import type { Turn } from '../../content/store/tag-records.js';
import type { OwnedName } from './owners.js';

interface Pending {
  name: OwnedName;
  turn: Turn;
  write: () => Promise<unknown>;
  attempt?: Promise<unknown>;
}

/**
 * Keeps the latest that a laptop has said of each name until the store has taken it, also after the laptop has left.
 * Otherwise a build that was announced during an outage would leave the one before it to be served.
 */
export class PendingRecords extends Emitter<{ recordedLate: [OwnedName] }> {
  private readonly pending = new Map<string, Pending>();
  private timer?: NodeJS.Timeout;
  private isClosed = false;

  constructor(private readonly timeouts: Timeouts) {
    super();
  }

  /** Runs `write`. If that rejects, it is run again until it succeeds, or a later one takes its place. */
  record<T>(name: OwnedName, turn: Turn, write: () => Promise<T>): Promise<T> {
    const entry = { name, turn, write };
    if (turn.number >= (this.pending.get(name.image)?.turn.number ?? 0)) this.pending.set(name.image, entry);
    return this.attempt(entry) as Promise<T>;
  }

  private async attempt(entry: Pending): Promise<unknown> {
    try {
      const result = await (entry.attempt = entry.write());
      if (this.pending.get(entry.name.image) === entry) this.pending.delete(entry.name.image);
      return result;
    } catch (error) {
      this.retryLater();
      throw error;
    } finally {
      entry.attempt = undefined;
    }
  }

  private retryLater(): void {
    if (this.isClosed) return;
    this.timer ??= setTimeout(() => void this.retry(), this.timeouts.recordAgain).unref();
  }

  private async retry(): Promise<void> {
    for (const image of [...this.pending.keys()]) if (!(await this.isRecorded(image))) break;
    this.timer = undefined;
    if (this.pending.size > 0) this.retryLater();
  }

  /** Whether the store has the latest about this name, after one more try if it had not. */
  async isRecorded(image: string): Promise<boolean> {
    const entry = this.pending.get(image);
    const isLate = entry && !entry.attempt;
    try {
      await (isLate ? this.attempt(entry) : entry?.attempt);
    } catch {
      // It goes to the back, so that one record which can't be written holds up no other.
      if (this.pending.get(image) === entry && this.pending.delete(image)) this.pending.set(image, entry!);
      return false;
    }
    if (isLate) this.notify('recordedLate', entry.name);
    return true;
  }

  close(): Promise<void> {
    this.isClosed = true;
    clearTimeout(this.timer);
    return this.retry();
  }
}
