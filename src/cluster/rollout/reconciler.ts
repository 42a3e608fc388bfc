import { EventEmitter, once } from 'node:events';
import type { Timeouts } from '../../base/timeouts.js';
import type { BuildHistory } from '../../content/store/history/build-history.js';
import type { Watch } from '../kubernetes/cluster-watch.js';
import { type Act, describeDone } from './apply/descriptions.js';
import { perform } from './apply/perform.js';
import { type Job, type Lane, Queue } from './apply/queue.js';
import { ClusterObserver } from './observe/cluster-observer.js';
import type { DaemonTags } from './observe/daemon/daemon-tags.js';
import type { ObservedNode } from './observe/node-observer.js';
import type { SharedNodes } from './observe/shared/shared-nodes.js';
import { outcomesIn } from './plan/outcomes.js';
import { type Plan, plan } from './plan/plan.js';
import { type Action, isBlocked, keys, type Step } from './plan/steps.js';
import type { Policy, RolloutRequest, Snapshot } from './snapshot.js';

export interface ReconcilerParts {
  kubectlContext: string;
  /** Set for a shared cluster. */
  shared?: SharedNodes;
  daemon: DaemonTags;
  history: BuildHistory;
  /** Its owner must call `clusterChanged` when it changes. */
  watch: Watch;
  timeouts: Timeouts;
  policy(): Policy;
}

const MINUTE = 60_000;
const lane = (atOnce: number, longestBackOff: number): Lane => ({ atOnce, longestBackOff });
/** Only quick calls share a limit. A slow delivery, pull or node must not keep another from starting. */
const LANES: Record<Step['do'], Lane> = {
  inspect: lane(8, 5 * MINUTE),
  list: lane(Infinity, MINUTE / 4),
  identify: lane(16, MINUTE),
  deliver: lane(Infinity, 5 * MINUTE),
  drop: lane(Infinity, MINUTE / 4),
  pull: lane(Infinity, 5 * MINUTE),
  restore: lane(Infinity, 5 * MINUTE),
  remove: lane(2, 5 * MINUTE),
  restart: lane(32, 5 * MINUTE),
  release: lane(32, 5 * MINUTE),
  wake: lane(32, 5 * MINUTE),
  delete: lane(32, 5 * MINUTE),
};

/**
 * A cluster's changes come in bursts. They are gathered for this many milliseconds, so that one plan serves a burst.
 */
const GATHER_CHANGES = 50;

/**
 * One cluster's loop: observe, plan, apply. An event only makes it run again, and carries nothing that the plan
 * needs.
 */
export class Reconciler extends EventEmitter<{ planned: [Plan]; acted: [Action, Act]; error: [unknown] }> {
  readonly cluster: ClusterObserver;
  readonly queue = new Queue(() => this.lookAgain());
  /** The `autoregistry rollout` commands that are waiting for their answer. */
  readonly requests = new Set<RolloutRequest>();
  private next?: { timer: NodeJS.Timeout; delay: number };
  private stopped = false;

  constructor(private readonly parts: ReconcilerParts) {
    super();
    this.setMaxListeners(0);
    this.cluster = new ClusterObserver(
      parts.daemon,
      parts.watch,
      this.lookAgain,
      parts.timeouts,
      parts.shared,
    );
    parts.daemon.on('changed', this.lookAgain);
    parts.history.on('changed', this.clusterChanged);
  }

  setNodes(nodes: ObservedNode[]): void {
    this.cluster.setNodes(nodes);
    this.lookAgain();
  }

  readonly clusterChanged = (): void => this.lookAgain(GATHER_CHANGES);

  nodeFailure(name: string): string | undefined {
    return this.queue.failureOf(keys.list(name))?.text;
  }

  observe(requests = [...this.requests]): Snapshot {
    return {
      ...this.cluster.observe(),
      kubectlContext: this.parts.kubectlContext,
      policy: this.parts.policy(),
      history: this.parts.history,
      requests,
      failureOf: (key) => this.queue.failureOf(key)?.text,
    };
  }

  readonly lookAgain = (delay = 0): void => {
    if (this.stopped || (this.next && this.next.delay <= delay)) return;
    clearTimeout(this.next?.timer);
    this.next = { delay, timer: setTimeout(() => this.reconcile(), delay).unref() };
  };

  /** Resolves with the first plan from now on for which `holds` is true. */
  async until(holds: (planned: Plan) => boolean, signal: AbortSignal): Promise<Plan> {
    this.lookAgain();
    for (;;) {
      const [planned] = (await once(this, 'planned', { signal })) as [Plan];
      if (holds(planned)) return planned;
    }
  }

  stop(): void {
    this.stopped = true;
    clearTimeout(this.next?.timer);
    this.parts.daemon.off('changed', this.lookAgain);
    this.parts.history.off('changed', this.clusterChanged);
    this.queue.sync([]);
  }

  private reconcile(): void {
    this.next = undefined;
    try {
      const snapshot = this.observe();
      for (const [image, outcomes] of outcomesIn(snapshot)) this.parts.history.fared(image, outcomes);
      const planned = plan(snapshot);
      this.queue.sync([
        ...planned.lookups.map((lookup) => jobFor(lookup, () => this.cluster.lookUp(lookup))),
        ...planned.actions.map((action) => jobFor(action, () => this.apply(action))),
      ]);
      this.emit('planned', planned);
    } catch (error) {
      // A fault here must not end the proxy, which every pull depends on.
      this.emit('error', error);
    }
  }

  /** Says whether the action has changed anything. */
  async apply(action: Action): Promise<boolean> {
    const { history, shared } = this.parts;
    const isChanged = await perform(action, this.cluster);
    if (isChanged && action.do !== 'deliver')
      this.emit('acted', action, describeDone(action, { history, isShared: shared !== undefined }));
    return isChanged;
  }
}

function jobFor(step: Step, run: Job['run']): Job {
  const { key, version } = step;
  return {
    key,
    version,
    blocked: isBlocked(step),
    lane: LANES[step.do],
    run,
  };
}
