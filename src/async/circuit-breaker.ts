import { LATE, type Progress, unlessStalled } from './deadline.js';

/** Stops waiting for something that has hung, until it shows that it answers again. */
export class CircuitBreaker {
  isOpen = false;
  private overdue = 0;

  constructor(
    private readonly patience: number,
    private readonly onFailure: (error: unknown) => void,
    private readonly progress?: Progress,
  ) {}

  /** Nothing, if the work fails, is late, or is not waited for. `discard` gets a result that came too late. */
  async run<T>(work: () => Promise<T>, discard?: (result: T) => unknown): Promise<T | undefined> {
    if (this.isOpen) return this.overdue === 0 ? this.watch(work(), discard) : undefined;
    const running = work();
    try {
      const result = await unlessStalled(this.patience, running, this.progress);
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
