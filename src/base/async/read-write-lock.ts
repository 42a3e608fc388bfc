/**
 * Shared work runs side by side, and exclusive work alone. Exclusive work that is waiting goes before shared work
 * that comes later.
 */
export class ReadWriteLock {
  private readonly sharing = new Set<Promise<unknown>>();
  private last: Promise<unknown> = Promise.resolve();

  shared<T>(work: () => Promise<T>): Promise<T> {
    const running = this.last.then(work);
    this.sharing.add(running);
    return running.finally(() => this.sharing.delete(running));
  }

  exclusive<T>(work: () => Promise<T>): Promise<T> {
    const running = Promise.allSettled([this.last, ...this.sharing]).then(work);
    this.last = running.catch(() => undefined);
    return running;
  }
}
