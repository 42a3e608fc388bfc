import { within } from '../async/deadline.js';
import { messageOf } from '../async/failure.js';
import { limits } from '../config/limits.js';
import { formatImageName, type ImageName } from '../oci/reference.js';
import type { ClusterStatus } from '../status/clusters.js';
import { type Attachment, detach } from './attach.js';
import { ClusterLoop, type ClusterParts, type RolloutResult } from './cluster-loop.js';
import { nodesOf } from './discovery.js';
import type { ClusterNode } from './node.js';

export interface Detachment {
  node: string;
  detached: boolean;
}

/** What worked, and what didn't. One node's failure doesn't leave the others half done. */
export interface Outcomes<T> {
  results: T[];
  failures: string[];
}

const STATUS_PATIENCE = 8000;
/** The page asks more often than a cluster should be asked. */
const GLANCE = { freshFor: 3000, patience: 1500 };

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
  private readonly loops = new Map<string, ClusterLoop>();
  private latest: { statuses: ClusterStatus[]; time: number; next?: Promise<unknown> } = {
    statuses: [],
    time: 0,
  };
  private stopped = false;

  constructor(private readonly parts: ClusterParts) {}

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
      const loop = this.loops.get(name) ?? new ClusterLoop(name, [], this.parts);
      this.loops.set(name, loop);
      const isSame = loop.nodes.map(({ id }) => id).join() === own.map(({ id }) => id).join();
      loop.nodes = own;
      if (!isSame) loop.rewire();
    }
    return nodes;
  }

  /** Checks the wiring of one cluster, or of all, and catches up on builds. */
  rewire(context?: string): void {
    for (const [name, loop] of this.loops) if (!context || name === context) loop.rewire();
    this.discover().catch((error: unknown) => this.parts.log.debug(`cannot list nodes: ${messageOf(error)}`));
  }

  tagsMoved(image?: ImageName): void {
    this.latest.time = 0;
    for (const loop of this.loops.values()) loop.tagsMoved(image && formatImageName(image));
  }

  private async loopOf(name: string): Promise<ClusterLoop> {
    return this.loops.get(nodesOf(await this.discover(), name)[0]!.context)!;
  }

  async attach(name: string, rollout?: boolean): Promise<Outcomes<Attachment>> {
    const nodes = await (await this.loopOf(name)).attach({ rollout });
    this.latest.time = 0;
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

  async rollout(image?: ImageName): Promise<RolloutResult[]> {
    await this.discover();
    return (await Promise.all([...this.loops.values()].map((loop) => loop.rollout(image)))).flatMap(
      (result) => result ?? [],
    );
  }

  async status(): Promise<ClusterStatus[]> {
    await within(limits.daemonGlance, this.discover()).catch(() => undefined);
    const found = await Promise.all([...this.loops.values()].map((loop) => loop.status(STATUS_PATIENCE)));
    Object.assign(this.latest, { statuses: found.flatMap((status) => status ?? []), time: Date.now() });
    return this.latest.statuses;
  }

  /** The last status, after a short wait for a newer one if it is old. */
  async glance(): Promise<ClusterStatus[]> {
    const { latest } = this;
    if (this.loops.size === 0) return [];
    if (Date.now() - latest.time > GLANCE.freshFor && !latest.next) {
      latest.next = this.status().finally(() => (latest.next = undefined));
      await within(GLANCE.patience, latest.next);
    }
    return latest.statuses;
  }

  stop(): void {
    this.stopped = true;
    for (const loop of this.loops.values()) loop.stop();
  }
}
