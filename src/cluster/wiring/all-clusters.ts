import { within } from '../../base/async/deadline.js';
import { messageOf } from '../../base/errors.js';
import { logFailure } from '../../base/status/log.js';
import { nodesOf } from '../nodes/discovery.js';
import type { ClusterNode } from '../nodes/node.js';
import { WiringLoop, type WiringParts } from './retry-loop.js';
import type { Attachment } from './target.js';
import type { NodeState } from './wire-cluster.js';
import { detach } from './wire-node.js';

export interface Detachment {
  node: string;
  detached: boolean;
}

/**
 * The results for the nodes where an operation worked, and the errors of the others. One node's failure does not
 * stop the rest.
 */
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

/** Finds the clusters whose nodes are containers of the daemon, and keeps a `WiringLoop` for each. */
export class Clusters {
  private readonly loops = new Map<string, WiringLoop>();
  private stopped = false;

  constructor(private readonly parts: WiringParts) {}

  /** Starts a loop for each running cluster, and stops the loops of clusters that are gone. */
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
    this.discover().catch(logFailure(this.parts.log, 'cannot list nodes'));
  }

  /** Resolves once a check of one cluster's wiring has ended. */
  async check(context: string): Promise<void> {
    await this.loops.get(context)?.check();
  }

  /** Ends the back-off of the clusters that could not be wired. */
  retry(): void {
    for (const loop of this.loops.values()) if (loop.isFailing) loop.rewire();
  }

  /** Resolves once we know, for each running cluster, whether it uses this proxy. */
  async recognised(): Promise<void> {
    await within(this.parts.timeouts.daemonGlance, this.discover()).catch(() => undefined);
    await Promise.all([...this.loops.values()].map((loop) => loop.recognised()));
  }

  /** The nodes of the running clusters that use this proxy. */
  async wiredNodes(): Promise<NodeState[]> {
    await this.recognised();
    return [...this.loops.values()].flatMap((loop) => loop.wired?.nodes ?? []);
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
