type Step = (deadline: AbortSignal) => unknown;

/** Steps that undo a set-up. They run last to first, so that each part closes before those it uses. */
export class Cleanup {
  private readonly steps: Step[] = [];

  add(...steps: Step[]): void {
    this.steps.push(...steps);
  }

  /** A step that waits for transfers gives up when `deadline` aborts. By default it does not wait at all. */
  async run(deadline = AbortSignal.abort()): Promise<void> {
    for (const step of this.steps.splice(0).reverse()) await step(deadline);
  }
}
