import { setMaxListeners } from 'node:events';
import { text } from 'node:stream/consumers';
import pLimit from 'p-limit';
import { backOff, RetryTimer } from '../../base/async/back-off.js';
import type { Context } from '../../base/context.js';
import { logFailure } from '../../base/status/log.js';
import type { ClusterNode } from '../nodes/node.js';
import { hostsFolder } from '../nodes/pull-config.js';
import type { WiringTarget } from './target.js';
import { type NodeState, wireCluster, type WiredCluster } from './wire-cluster.js';

export interface WiringParts extends Pick<Context, 'timeouts' | 'notices' | 'log'> {
  /** The running nodes of every cluster. */
  nodes(): Promise<ClusterNode[]>;
  target(): Promise<WiringTarget>;
  /** Called after each check of a cluster. `cluster` is undefined once it has stopped, or no longer uses this proxy. */
  onWired(name: string, cluster?: WiredCluster): void;
  /** Called after each check that finds a running cluster not to use this proxy. */
  onUnwired(name: string): void;
}

const LONGEST_BACK_OFF = 300_000;

/** Keeps one cluster's nodes wired, and tries again for those that could not be. */
export class WiringLoop {
  /** As of the last check. */
  wired?: WiredCluster;
  private readonly retry: RetryTimer = new RetryTimer(
    () => this.rewire(),
    () => backOff(this.lateTries + 1, this.parts.timeouts.wiringRetry, LONGEST_BACK_OFF),
  );
  private stopped = false;
  private isQueued = false;
  private watching?: AbortController;
  private readonly oneAtATime = pLimit(1);

  constructor(
    readonly name: string,
    public nodes: ClusterNode[],
    private readonly parts: WiringParts,
  ) {}

  get isFailing(): boolean {
    return this.retry.failures > 0;
  }

  /** A node that is starting fails for a while. For so long it is retried at an even pace, and the user is not told. */
  private get lateTries(): number {
    const { clusterStart, wiringRetry } = this.parts.timeouts;
    return Math.max(0, this.retry.failures - Math.ceil(clusterStart / wiringRetry));
  }

  /** Checks the wiring again soon, because a node or the settings have changed. */
  rewire(): void {
    if (this.isQueued || this.stopped) return;
    this.isQueued = true;
    this.oneAtATime(() => {
      this.isQueued = false;
      return this.wire();
    }).catch(logFailure(this.parts.log, `cannot wire ${this.name}`, { cluster: this.name }));
  }

  async recognised(): Promise<void> {
    if (!this.wired) await this.oneAtATime(() => undefined);
  }

  /** With `order`, attaches the cluster. Without, it only repairs a cluster that is attached already. */
  async attach(order?: { rollout?: boolean }): Promise<NodeState[]> {
    await this.oneAtATime(() => this.wire({ order }));
    return this.wired?.nodes ?? [];
  }

  /** Resolves after the check that is under way, or else after a new one. */
  check(): Promise<void> {
    if (this.oneAtATime.activeCount === 0) this.rewire();
    return this.oneAtATime(() => undefined);
  }

  /** Runs `work` while no node is being wired, and then reads the nodes again. */
  whileIdle<T>(work: () => Promise<T>): Promise<T> {
    return this.oneAtATime(() => work().finally(() => this.wire().catch(() => undefined)));
  }

  stop(): void {
    this.stopped = true;
    this.retry.cancel();
    this.watching?.abort();
    this.parts.notices.replace(`wiring ${this.name}`, new Map());
    this.parts.onWired(this.name);
  }

  /** Another tool may write over a node's hosts.toml at any time, and the node would then pull around the proxy. */
  private watchHostsFiles(): void {
    const { signal } = (this.watching = new AbortController());
    setMaxListeners(0, signal);
    for (const { node, pullConfig, attachment } of this.wired?.nodes ?? []) {
      if (!attachment || !pullConfig.configPath) continue;
      text(node.follow('await-change', [hostsFolder(pullConfig), pullConfig.hostsChecksum], signal)).then(
        (said) => said && this.rewire(),
        // The node or its daemon has stopped, and an event tells of that.
        () => undefined,
      );
    }
  }

  /** `command` is set if the user asked for it. */
  private async wire(command?: { order?: { rollout?: boolean } }): Promise<void> {
    this.retry.cancel();
    this.watching?.abort();
    let isWhole = false;
    try {
      this.nodes = (await this.parts.nodes()).filter(({ context }) => context === this.name);
      this.wired = await wireCluster(
        this.nodes,
        await this.parts.target(),
        this.parts.log,
        command ?? { earlier: this.wired?.nodes },
      );
      isWhole = !this.wired?.nodes.some(({ problem }) => problem);
      if (!this.stopped) {
        this.watchHostsFiles();
        this.parts.onWired(this.name, this.wired);
      }
      if (!this.wired && this.nodes.some((node) => node.isControlPlane)) this.parts.onUnwired(this.name);
    } finally {
      if (isWhole) this.retry.succeeded();
      else this.retry.failed();
      if (!this.stopped) this.report();
    }
  }

  private report(): void {
    const problems = (this.lateTries > 0 ? (this.wired?.nodes ?? []) : []).flatMap(({ node, problem }) =>
      problem
        ? [[node.name, `${this.name} may go on running old builds: node ${node.name}: ${problem}`] as const]
        : [],
    );
    this.parts.notices.replace(`wiring ${this.name}`, new Map(problems));
  }
}
