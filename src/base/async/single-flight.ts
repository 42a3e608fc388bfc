/** Callers that ask for the same work at the same time share one run of it. */
export class SingleFlight<T> {
  private readonly running = new Map<string, Promise<T>>();

  run(key: string, work: () => Promise<T>): Promise<T> {
    const running = this.running.get(key);
    if (running) return running;
    const flight: Promise<T> = work().finally(() => this.running.get(key) === flight && this.forget(key));
    this.running.set(key, flight);
    return flight;
  }

  /** Later callers start a run of their own. */
  forget(key: string): void {
    this.running.delete(key);
  }

  has(key: string): boolean {
    return this.running.has(key);
  }

  async settled(): Promise<void> {
    await Promise.allSettled(this.running.values());
  }
}
