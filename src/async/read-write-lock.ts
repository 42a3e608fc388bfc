/** Many may share it, or one may hold it alone. Whoever waits to hold it alone goes before later sharers. */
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
