/** The wait before a retry, in milliseconds. It doubles with each attempt, from `first` up to `longest`. */
export const backOff = (attempts: number, first: number, longest: number): number =>
  Math.min(longest, first * 2 ** (attempts - 1));

/** Calls `retry` a while after each failure, and waits longer while the failures go on. */
export class RetryTimer {
  private count = 0;
  private timer?: NodeJS.Timeout;

  constructor(
    private readonly retry: () => unknown,
    private readonly delayAfter = (failures: number): number => backOff(failures, 500, 30_000),
  ) {}

  get failures(): number {
    return this.count;
  }

  failed(): void {
    this.cancel();
    this.timer = setTimeout(this.retry, this.delayAfter(++this.count)).unref();
  }

  succeeded(): void {
    this.count = 0;
  }

  cancel(): void {
    clearTimeout(this.timer);
  }
}
