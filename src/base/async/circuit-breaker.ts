import { LATE, type Progress } from './deadline.js';
import { Health } from './health.js';

/**
 * Once a call has hung, later calls are not waited for, until one of the late ones ends and shows that the other
 * side is back.
 */
export class CircuitBreaker {
  private readonly health = new Health();
  private overdue = 0;

  constructor(
    private readonly patience: number,
    private readonly onFailure: (error: unknown) => void,
    private readonly progress?: Progress,
  ) {}

  get isOpen(): boolean {
    return this.health.isTroubled;
  }

  /**
   * Gives undefined if the work fails, is late, or is not waited for. A result that comes too late is handed to
   * `discard`.
   */
  async run<T>(work: () => Promise<T>, discard?: (result: T) => unknown): Promise<T | undefined> {
    if (this.isOpen) return this.overdue === 0 ? this.watch(work(), discard) : undefined;
    const running = work();
    try {
      const result = await this.health.within(this.patience, running, this.progress);
      if (result !== LATE) return result;
      this.onFailure(new Error(`no answer in ${this.patience / 1000} s`));
      this.watch(running, discard);
    } catch (error) {
      this.onFailure(error);
    }
    return undefined;
  }

  private watch<T>(running: Promise<T>, discard?: (result: T) => unknown): undefined {
    this.overdue++;
    void running
      .then((result) => (this.health.note('answered'), discard?.(result)))
      .catch(() => undefined)
      .finally(() => this.overdue--);
    return undefined;
  }
}
