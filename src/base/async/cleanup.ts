import { messageOf } from '../errors.js';

type Step = (deadline: AbortSignal) => unknown;

/** Steps that undo a set-up. They run last to first, so that each part closes before those it uses. */
export class Cleanup {
  private readonly steps: Step[] = [];

  add(...steps: Step[]): void {
    this.steps.push(...steps);
  }

  /**
   * A step that waits for transfers gives up when `deadline` aborts. By default it does not wait at all. Every step
   * runs, and the failures are thrown together at the end.
   */
  async run(deadline = AbortSignal.abort()): Promise<void> {
    const failures: unknown[] = [];
    for (const step of this.steps.splice(0).reverse()) {
      try {
        await step(deadline);
      } catch (error) {
        failures.push(error);
      }
    }
    if (failures.length > 0)
      throw new AggregateError(failures, `the shutdown was not clean: ${failures.map(messageOf).join('; ')}`);
  }
}
