import { activeTimeoutSignal, LATE, within } from '../../base/async/deadline.js';
import type { Context } from '../../base/context.js';
import { messageOf } from '../../base/errors.js';
import { type ClusterStatus, workloadName } from '../../base/status/workloads.js';
import { ClusterWatch } from '../kubernetes/cluster-watch.js';
import { subjectOf } from './apply/descriptions.js';
import type { ClusterTarget } from './cluster-target.js';
import { Diagnosis } from './diagnosis.js';
import type { DaemonTags } from './observe/daemon/daemon-tags.js';
import { plan, type Plan } from './plan/plan.js';
import { Reconciler } from './reconciler.js';
import { answerRequest, lookupsAreDone, type RolloutOrder, type RolloutResult } from './request.js';
import type { Policy, Workload } from './snapshot.js';

export interface RolloutParts extends Pick<Context, 'timeouts' | 'activity' | 'notices' | 'log'> {
  policy(): Policy;
  /** Called for each registry host that a workload names, to warn if it is not intercepted. */
  sawHost(host: string): void;
}

/** Joins a cluster to its reconciler, and tells the user what that finds and does. */
export class ClusterRollouts {
  private readonly reconciler: Reconciler;
  private readonly watch: ClusterWatch;
  private readonly diagnosis: Diagnosis;
  private readonly stopped = new AbortController();
  private seenHosts = new Set<string>();
  private seenWorkloads?: Workload[];

  constructor(
    private readonly name: string,
    private target: ClusterTarget,
    private readonly daemon: DaemonTags,
    private readonly parts: RolloutParts,
  ) {
    const changed = (): void => this.reconciler.clusterChanged();
    const { kubectlContext, namespace } = target;
    this.watch = new ClusterWatch(() => this.target.connect(), changed, parts.timeouts, namespace);
    this.diagnosis = new Diagnosis(daemon.source);

    this.reconciler = new Reconciler({
      kubectlContext,
      isShared: namespace !== undefined,
      daemon,
      watch: this.watch,
      timeouts: parts.timeouts,
      policy: () => this.policy,
    });
    this.reconciler.on('planned', (planned) => this.report(planned));
    this.reconciler.on('error', (error) =>
      parts.log.error(
        { event: 'internal-error', cluster: name },
        `internal error in the rollouts of ${name}: ${messageOf(error)}`,
      ),
    );
    this.reconciler.on('acted', (_, { text, undo, fields }) => {
      parts.log.info({ ...fields, cluster: name }, `${text}; ${undo}`);
      parts.activity.acted({ cluster: name, text, undo });
    });
    this.rewired(target);
  }

  private get policy(): Policy {
    const policy = this.parts.policy();
    return policy.rollout === 'annotated' && this.target.rollsOutAll ? { ...policy, rollout: 'all' } : policy;
  }

  rewired(target: ClusterTarget): void {
    const before = this.target.route;
    this.target = target;
    if (target.route !== before) this.watch.disconnect();
    this.reconciler.setNodes(target.nodes.flatMap(({ observed }) => observed ?? []));
    this.tagsMoved();
  }

  /**
   * Reconnects at once to a cluster that was down. It also checks the workloads' registries again, since the daemon
   * may now have builds for them.
   */
  tagsMoved(): void {
    [this.seenHosts, this.seenWorkloads] = [new Set(), undefined];
    const { refreshNodes, rollout } = this.policy;
    if (refreshNodes || rollout !== 'off') void this.watch.refresh();
  }

  stop(): void {
    this.stopped.abort(new Error(`${this.name} has stopped, or no longer uses this proxy`));
    this.reconciler.stop();
    this.parts.notices.replace(`rollouts ${this.name}`, new Map());
  }

  async rollout(order: RolloutOrder): Promise<RolloutResult> {
    await this.watch.refresh();
    const answer = await answerRequest(this.reconciler, order, this.stopped.signal);
    const workloads = await this.diagnosis.add(
      answer.workloads,
      this.watch.api,
      this.parts.timeouts.rolloutDiagnosis,
    );
    return {
      ...answer,
      cluster: this.name,
      workloads: workloads.map((status, index) => ({
        ...status,
        restarted: answer.workloads[index]!.restarted,
      })),
    };
  }

  /**
   * The cluster's status for a command. It waits a while for the plan's lookups, so that no workload is shown as
   * still being inspected.
   */
  async status(patience: number): Promise<ClusterStatus> {
    const isLate = (await within(patience, this.watch.refresh())) === LATE;
    const signal = AbortSignal.any([this.stopped.signal, activeTimeoutSignal(patience / 2)]);
    if (!isLate)
      await this.reconciler
        .until((planned) => lookupsAreDone(planned, this.reconciler), signal)
        .catch(() => undefined);
    return this.glance(patience / 2);
  }

  /** The cluster's status from what is known now, without waiting for lookups. */
  async glance(patience: number): Promise<ClusterStatus> {
    const { api, problem } = this.watch;
    if (!api && !problem) void this.watch.refresh();
    const nodes = this.target.nodes.map(({ name, problem }) => ({
      name,
      problem: problem ?? this.reconciler.nodeFailure(name),
    }));
    const cluster = { name: this.name, namespace: this.target.namespace, nodes };
    const unknown = this.daemon.problem ?? (api ? undefined : (problem?.text ?? 'connecting to Kubernetes'));
    if (unknown) return { ...cluster, workloads: [], problem: unknown };
    const workloads = await this.diagnosis.add(plan(this.reconciler.observe()).workloads, api, patience);
    workloads.sort((a, b) => (workloadName(a) < workloadName(b) ? -1 : 1));
    return { ...cluster, workloads };
  }

  private report({ lookups, actions }: Plan): void {
    const isLasting = ({ since }: { since: number }): boolean =>
      since < Date.now() - this.parts.timeouts.clusterStart;
    const failures = new Map<string, string>();
    for (const step of [...lookups, ...actions]) {
      const failure = this.reconciler.queue.failureOf(step.key);
      if (failure && ('reason' in step || isLasting(failure))) failures.set(subjectOf(step), failure.text);
    }
    const { problem } = this.watch;
    if (problem && isLasting(problem) && this.policy.rollout !== 'off')
      failures.set('Kubernetes', problem.text);
    const texts = [...failures].map(
      ([subject, cause]) =>
        [subject, `${this.name} may go on running old builds: ${subject}: ${cause}`] as const,
    );
    this.parts.notices.replace(`rollouts ${this.name}`, new Map(texts));
    this.reportHosts();
  }

  private reportHosts(): void {
    const { workloads } = this.reconciler.cluster.observe();
    if (workloads === this.seenWorkloads) return;
    this.seenWorkloads = workloads;
    for (const { references } of workloads)
      for (const { registry } of references)
        if (!this.seenHosts.has(registry)) {
          this.seenHosts.add(registry);
          this.parts.sawHost(registry);
        }
  }
}
