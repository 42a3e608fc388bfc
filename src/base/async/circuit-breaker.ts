import { LATE, type Progress, within } from './deadline.js';

/**
 * Once a call has hung, later calls are not waited for, until one of the late ones ends and shows that the other
 * side is back.
 */
export class CircuitBreaker {
  isOpen = false;
  private overdue = 0;

  constructor(
    private readonly patience: number,
    private readonly onFailure: (error: unknown) => void,
    private readonly progress?: Progress,
  ) {}

  /**
   * Gives undefined if the work fails, is late, or is not waited for. A result that comes too late is handed to
   * `discard`.
   */
  async run<T>(work: () => Promise<T>, discard?: (result: T) => unknown): Promise<T | undefined> {
    if (this.isOpen) return this.overdue === 0 ? this.watch(work(), discard) : undefined;
    const running = work();
    try {
      const result = await within(this.patience, running, this.progress);
      if (result !== LATE) return result;
      this.isOpen = true;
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
      .then((result) => ((this.isOpen = false), discard?.(result)))
      .catch(() => undefined)
      .finally(() => this.overdue--);
    return undefined;
  }
}
