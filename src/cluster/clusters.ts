import { within } from '../async/deadline.js';
import { messageOf } from '../async/failure.js';
import { limits } from '../config/limits.js';
import { type Attachment, detach } from './attach.js';
import { nodesOf } from './discovery.js';
import type { ClusterNode } from './node.js';
import { WiringLoop, type WiringParts } from './wiring-loop.js';

export interface Detachment {
  node: string;
  detached: boolean;
}

/** What worked, and what didn't. One node's failure doesn't leave the others half done. */
export interface Outcomes<T> {
  results: T[];
  failures: string[];
}

export async function detachAll(nodes: ClusterNode[]): Promise<Outcomes<Detachment>> {
  const outcomes = await Promise.allSettled(
    nodes.map(async (node) => ({ node: node.name, detached: await detach(node) })),
  );
  return {
    results: outcomes.flatMap((outcome) => (outcome.status === 'fulfilled' ? outcome.value : [])),
    failures: outcomes.flatMap((outcome) => (outcome.status === 'rejected' ? messageOf(outcome.reason) : [])),
  };
}

/** The clusters whose nodes are containers of the daemon. */
export class Clusters {
  private readonly loops = new Map<string, WiringLoop>();
  private stopped = false;

  constructor(private readonly parts: WiringParts) {}

  /** Gives each running cluster a loop, and ends those of the others. */
  private async discover(): Promise<ClusterNode[]> {
    const nodes = await this.parts.nodes();
    const names = new Set(this.stopped ? [] : nodes.map(({ context }) => context));
    for (const [name, loop] of this.loops) {
      if (names.has(name)) continue;
      loop.stop();
      this.loops.delete(name);
    }
    for (const name of names) {
      const own = nodes.filter(({ context }) => context === name);
      const loop = this.loops.get(name) ?? new WiringLoop(name, [], this.parts);
      this.loops.set(name, loop);
      const isSame = loop.nodes.map(({ id }) => id).join() === own.map(({ id }) => id).join();
      loop.nodes = own;
      if (!isSame) loop.rewire();
    }
    return nodes;
  }

  /** Checks the wiring of one cluster, or of all. */
  rewire(context?: string): void {
    for (const [name, loop] of this.loops) if (!context || name === context) loop.rewire();
    this.discover().catch((error: unknown) => this.parts.log.debug(`cannot list nodes: ${messageOf(error)}`));
  }

  /** Ends the back-off of the clusters that could not be wired. */
  retry(): void {
    for (const loop of this.loops.values()) if (loop.isFailing) loop.rewire();
  }

  /** Resolves when it is known, for each running cluster, whether it is this proxy's. */
  async recognised(): Promise<void> {
    await within(limits.daemonGlance, this.discover()).catch(() => undefined);
    await Promise.all([...this.loops.values()].map((loop) => loop.recognised()));
  }

  private async loopOf(name: string): Promise<WiringLoop> {
    return this.loops.get(nodesOf(await this.discover(), name)[0]!.context)!;
  }

  async attach(name: string, rollout?: boolean): Promise<Outcomes<Attachment>> {
    const nodes = await (await this.loopOf(name)).attach({ rollout });
    return {
      results: nodes.flatMap(({ attachment }) => attachment ?? []),
      failures: nodes.flatMap(({ problem }) => problem ?? []),
    };
  }

  async detach(name: string): Promise<Outcomes<Detachment>> {
    const loop = await this.loopOf(name);
    return loop.whileIdle(() => detachAll(loop.nodes));
  }

  async repair(): Promise<void> {
    await this.discover();
    await Promise.allSettled([...this.loops.values()].map((loop) => loop.attach()));
  }

  stop(): void {
    this.stopped = true;
    for (const loop of this.loops.values()) loop.stop();
  }
}
