import { LATE, within } from '../async/deadline.js';
import { messageOf } from '../async/failure.js';
import { formatImageName, type ImageName } from '../oci/reference.js';
import type { ClusterStatus, WorkloadStatus } from '../status/clusters.js';
import type { Log } from '../status/log.js';
import type { Notices } from '../status/notices.js';
import { assess, describeUsage, type Usage } from './assessment.js';
import type { WiringTarget } from './attach.js';
import { Builds, type BuildSource } from './builds.js';
import { keepWired, type NodeState, type WiredCluster } from './keeper.js';
import { Kubernetes } from './kubernetes.js';
import type { ClusterNode } from './node.js';
import { Pass, type PassOrder, type PassResult } from './pass.js';
import { isCovered, isRestartable, isSystem, Restarter, type RolloutPolicy } from './rollout.js';
import { imagesOf, workloadsIn } from './workloads.js';

export interface ClusterParts {
  /** The running nodes of every cluster. */
  nodes(): Promise<ClusterNode[]>;
  target(): Promise<WiringTarget>;
  source: BuildSource;
  policy(): { refreshNodes: boolean; rollout: RolloutPolicy; prewarm: boolean };
  /** A workload names an image at a host that is not intercepted. */
  sawHost(host: string): void;
  notices: Notices;
  log: Log;
}

export interface RolloutResult {
  cluster: string;
  workloads: (WorkloadStatus & { restarted: boolean })[];
  problems: string[];
}

/** While something is under way or has failed, the cluster is looked at again after each of these. */
const LOOK_AGAIN_AFTER = [2, 2, 2, 4, 8, 15, 30, 60, 120, 300].map((seconds) => seconds * 1000);

/** Looks after one cluster, one thing at a time, so that a slow cluster holds up no other. */
export class ClusterLoop {
  private wired?: WiredCluster;
  private needsWiring = true;
  /** The tags that have moved since the cluster was last settled. */
  private moved: Set<string> | 'all' = new Set();
  private looks = 0;
  private changes = 0;
  private isQueued = false;
  private timer?: NodeJS.Timeout;
  private queue: Promise<unknown> = Promise.resolve();
  /** The pods that were there at the last build. Their successors get no help, or a bad image would cause a loop. */
  private awaitingHelp?: Set<string>;
  private readonly restarter = new Restarter();
  private readonly raised = new Set<string>();
  private stopped = false;

  constructor(
    readonly name: string,
    public nodes: ClusterNode[],
    private readonly parts: ClusterParts,
  ) {}

  /** A node or the settings have changed, or anything may have. */
  rewire(): void {
    this.needsWiring = true;
    this.tagsMoved();
  }

  /** Without a name, any tag may have. */
  tagsMoved(name?: string): void {
    this.moved = name && this.moved !== 'all' ? new Set([...this.moved, name]) : 'all';
    this.changes++;
    this.looks = 0;
    this.awaitingHelp = undefined;
    this.lookSoon();
  }

  stop(): void {
    this.stopped = true;
    clearTimeout(this.timer);
    this.report(new Map());
    this.closeShells();
  }

  private closeShells(): void {
    for (const { node } of this.wired?.nodes ?? []) node.closeShells();
  }

  private inTurn<T>(work: () => Promise<T>): Promise<T> {
    const turn = this.queue.then(work);
    this.queue = turn.catch(() => undefined);
    return turn;
  }

  private lookSoon(): void {
    clearTimeout(this.timer);
    if (this.isQueued || this.stopped) return;
    this.isQueued = true;
    void this.inTurn(async () => {
      this.isQueued = false;
      const { changes } = this;
      const isSettled = await this.look().catch((error: unknown) => {
        this.parts.log.debug(`cannot look after ${this.name}: ${messageOf(error)}`);
        return false;
      });
      if (changes !== this.changes || this.stopped) return;
      const delay = isSettled ? undefined : LOOK_AGAIN_AFTER[this.looks++];
      if (delay) this.timer = setTimeout(() => this.lookSoon(), delay).unref();
      else if (isSettled) this.moved = new Set();
    });
  }

  private async wire(order?: { rollout?: boolean }): Promise<void> {
    this.needsWiring = false;
    this.closeShells();
    try {
      this.nodes = (await this.parts.nodes()).filter(({ context }) => context === this.name);
      this.wired = await keepWired(this.nodes, await this.parts.target(), this.parts.log, order);
      this.needsWiring ||= this.wired?.nodes.some(({ problem }) => problem) ?? false;
    } catch (error) {
      this.needsWiring = true;
      throw error;
    }
  }

  /** Says whether nothing is left to do. */
  private async look(): Promise<boolean> {
    if (this.needsWiring) await this.wire();
    const { refreshNodes, rollout } = this.parts.policy();
    if (!this.wired || (!refreshNodes && rollout === 'off')) return !this.needsWiring;
    const policy = rollout === 'annotated' && this.wired.rollsOutAll ? 'all' : rollout;
    const { failures, unsettled } = await this.pass(
      this.wired,
      this.moved === 'all' ? undefined : this.moved,
      {
        api: policy === 'off' ? undefined : this.api(),
        restarts: ({ workload }) => isCovered(workload, policy),
      },
    );
    // A cluster that is starting fails for a while, and that is no news.
    const lasting = this.looks > 5;
    for (const { node, problem } of this.wired.nodes) if (problem) failures.set(`node ${node.name}`, problem);
    this.report(
      new Map([...failures].filter(([subject]) => lasting || !/^(Kubernetes|nodes?|pod)( |$)/.test(subject))),
    );
    return failures.size === 0 && !unsettled;
  }

  private report(failures: Map<string, string>): void {
    const { notices } = this.parts;
    for (const subject of this.raised) if (!failures.has(subject)) notices.clear(`${this.name} ${subject}`);
    this.raised.clear();
    for (const [subject, cause] of failures) {
      this.raised.add(subject);
      notices.raise(
        `${this.name} ${subject}`,
        `${this.name} may go on running old builds: ${subject}: ${cause}`,
      );
    }
  }

  /** Only through a node that is wired to this proxy. */
  private api(): Kubernetes | undefined {
    const wired = this.wired?.nodes.find(({ node, origins }) => node.isControlPlane && origins.length > 0);
    return wired && new Kubernetes(wired.node);
  }

  private pass(
    cluster: WiredCluster,
    only: Set<string> | undefined,
    order: Pick<PassOrder, 'api' | 'restarts'> & { insist?: boolean },
  ): Promise<PassResult> {
    const { source, log } = this.parts;
    const { refreshNodes, prewarm } = this.parts.policy();
    const { changes } = this;
    let awaiting = this.awaitingHelp;
    return new Pass({
      cluster,
      builds: new Builds(source, only),
      refreshAll: refreshNodes,
      prewarm,
      insist: false,
      restarter: this.restarter,
      sawPods: (pods) => {
        if (!awaiting || order.insist) awaiting = new Set(pods.map(({ metadata }) => metadata.uid));
        if (changes === this.changes) this.awaitingHelp = awaiting;
        const hosts = pods.flatMap(imagesOf).map(({ image }) => image.repository.registry);
        for (const host of new Set(hosts)) this.parts.sawHost(host);
      },
      awaitsHelp: ({ metadata }) => awaiting?.has(metadata.uid) ?? false,
      helped: ({ metadata }) => void awaiting?.delete(metadata.uid),
      log,
      ...order,
    }).run();
  }

  /** Wires every node, or with no order repairs those that are wired. */
  async attach(order?: { rollout?: boolean }): Promise<NodeState[]> {
    await this.inTurn(() => this.wire(order));
    this.tagsMoved();
    return this.wired?.nodes ?? [];
  }

  /** Runs `work` while the loop does nothing else, and then reads the nodes again. */
  async whileIdle<T>(work: () => Promise<T>): Promise<T> {
    return this.inTurn(() => work().finally(() => this.wire().catch(() => undefined)));
  }

  rollout(image?: ImageName): Promise<RolloutResult | undefined> {
    return this.inTurn(async () => {
      if (this.needsWiring) await this.wire().catch(() => undefined);
      if (!this.wired) return undefined;
      const [api, only] = [this.api(), image && new Set([formatImageName(image)])];
      if (!api) return { cluster: this.name, workloads: [], problems: [NO_CONTROL_PLANE] };
      const restarts = ({ workload }: Usage): boolean =>
        Boolean(image ?? workload.annotated ?? !isSystem(workload));
      const { usages, restarted, failures } = await this.pass(this.wired, only, {
        api,
        restarts,
        insist: true,
      });
      const workloads = usages
        .filter((usage) => usage.build && isRestartable(usage.workload) && restarts(usage))
        .map((usage) => ({ ...describeUsage(usage), restarted: restarted.includes(usage.workload) }));
      return { cluster: this.name, workloads, problems: [...failures].map((pair) => pair.join(': ')) };
    });
  }

  /** Nothing, for a cluster that is not this proxy's. It does not wait its turn behind a delivery. */
  async status(patience: number): Promise<ClusterStatus | undefined> {
    if (!this.wired) await within(patience, this.queue);
    if (!this.wired) return undefined;
    const nodes = this.wired.nodes.map(({ node, origins, problem }) => ({
      name: node.name,
      problem: problem ?? (origins.length > 0 ? undefined : 'does not use this proxy'),
    }));
    const workloads = await within(patience, this.workloads(this.wired)).catch(messageOf);
    if (Array.isArray(workloads)) return { name: this.name, nodes, workloads };
    return {
      name: this.name,
      nodes,
      workloads: [],
      problem: workloads === LATE ? `no answer in ${patience / 1000} s` : workloads,
    };
  }

  private async workloads({ nodes }: WiredCluster): Promise<WorkloadStatus[]> {
    const [api, { source }] = [this.api(), this.parts];
    if (!api) throw new Error(NO_CONTROL_PLANE);
    const usages = await assess(workloadsIn(await api.objects()), new Builds(source), nodes);
    return Promise.all(
      usages.map(async (usage) =>
        describeUsage(usage, usage.build ? undefined : await source.hint(usage.image)),
      ),
    );
  }
}

const NO_CONTROL_PLANE = 'no control-plane node that uses this proxy is running';
