/** Callers that ask for the same work at the same time share one run of it. */
export class SingleFlight<T> {
  private readonly running = new Map<string, Promise<T>>();

  run(key: string, work: () => Promise<T>): Promise<T> {
    let flight = this.running.get(key);
    if (!flight) {
      flight = work().finally(() => this.running.delete(key));
      this.running.set(key, flight);
    }
    return flight;
  }

  has(key: string): boolean {
    return this.running.has(key);
  }

  async settled(): Promise<void> {
    await Promise.allSettled(this.running.values());
  }
}
