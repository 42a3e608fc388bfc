/** Runs the work for one key in order, and that for different keys side by side. For a single lock, use `pLimit(1)`. */
export class KeyedLock {
  /** For each key, the last work that was started. */
  private readonly last = new Map<string, Promise<unknown>>();

  run<T>(key: string, work: () => Promise<T>): Promise<T> {
    const running = (this.last.get(key) ?? Promise.resolve()).then(work);
    const ended: Promise<unknown> = running
      .catch(() => undefined)
      .then(() => this.last.get(key) === ended && this.last.delete(key));
    this.last.set(key, ended);
    return running;
  }

  isBusy(key: string): boolean {
    return this.last.has(key);
  }
}
