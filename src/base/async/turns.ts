/** Runs the work for one key in order, and that for different keys side by side. */
export class Turns {
  /** For each key, the last work that was started. */
  private readonly last = new Map<string, Promise<unknown>>();

  take<T>(key: string, work: () => Promise<T>): Promise<T> {
    const turn = (this.last.get(key) ?? Promise.resolve()).then(work);
    const ended: Promise<unknown> = turn
      .catch(() => undefined)
      .then(() => this.last.get(key) === ended && this.last.delete(key));
    this.last.set(key, ended);
    return turn;
  }

  isBusy(key: string): boolean {
    return this.last.has(key);
  }
}
