import { EventEmitter, once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { RetryTimer } from '../../../../base/async/back-off.js';
import { setActiveTimeout } from '../../../../base/async/deadline.js';
import { messageOf } from '../../../../base/errors.js';
import type { Timeouts } from '../../../../base/timeouts.js';
import { hasStatus, type KubernetesApi } from '../../../kubernetes/api.js';
import type { Watch } from '../../../kubernetes/cluster-watch.js';
import { outcomeOf, PULL_LABEL, type PullOrder, type PullOutcome, pullPods } from './pull-pod.js';

/** With `lost`, no kubelet took the pod, and Kubernetes has removed it. It does that when the node is gone. */
export type PullResult = PullOutcome | { is: 'lost'; cause: string };

const AT_ONCE = { kind: 'DeleteOptions', apiVersion: 'v1', gracePeriodSeconds: 0 };
/** A quota takes about this long to notice that a pod has gone. */
const QUOTA_LAG = 1000;

/** Each try has another pod, and its name would make the same refusal look new. */
const withoutName = (error: unknown): string => messageOf(error).replace(/^pods "[^"]*" is forbidden: /, '');

/** Creates pull pods in one namespace, follows them through the cluster's watch, and deletes them. */
export class PullPodRunner {
  /** By the pod's name, from before it is created until it is deleted. */
  private readonly running = new Map<string, { isCreated: boolean; ended: Promise<unknown> }>();
  private readonly deleted = new Set<string>();
  private readonly changes = new EventEmitter<{ changed: [] }>().setMaxListeners(0);
  private readonly retry = new RetryTimer(() => {
    this.deleted.clear();
    this.clusterChanged();
  });
  private mayDelete = false;
  private readonly stopped = new AbortController();

  constructor(
    private readonly watch: Watch,
    private readonly namespace: string,
    private readonly owner: string,
    private readonly timeouts: Timeouts,
  ) {}

  /** Also deletes the pods that an earlier run left, when it was killed or lost its connection. */
  clusterChanged(): void {
    this.changes.emit('changed');
    const ours = [...this.watch.objects.Pod.values()]
      .filter(({ metadata }) => metadata.labels[PULL_LABEL] === this.owner)
      .map(({ metadata }) => metadata.name);
    for (const name of this.deleted) if (!ours.includes(name)) this.deleted.delete(name);
    for (const name of ours)
      if (this.watch.api && !this.running.has(name) && !this.deleted.has(name))
        void this.delete(this.watch.api, name);
  }

  /** `unanswered` is called if no kubelet has taken the pod after a while. */
  run(order: PullOrder, unanswered?: () => void): Promise<PullResult> {
    const { api, problem } = this.watch;
    if (!api)
      return Promise.resolve({ is: 'failed', cause: problem?.text ?? 'Kubernetes is not reached yet' });
    const { name, pods } = pullPods(order, this.owner, Math.ceil(this.timeouts.nodeImages / 1000));
    const attempt = async (): Promise<PullResult> => {
      const cause = (await this.whyUndeletable(api, name)) ?? (await this.create(api, pods));
      if (cause) return { is: 'refused', cause };
      this.running.get(name)!.isCreated = true;
      return this.follow(name, unanswered).finally(() => this.delete(this.watch.api ?? api, name));
    };
    const ended = attempt().finally(() => this.running.delete(name));
    this.running.set(name, { isCreated: false, ended });
    return ended;
  }

  /** Resolves when the pods are deleted. */
  async stop(): Promise<void> {
    this.stopped.abort();
    this.retry.cancel();
    await Promise.allSettled([...this.running.values()].map(({ ended }) => ended));
  }

  /** A pod that could not be deleted is not created. Deleting it beforehand tells: 404 means that we may. */
  private async whyUndeletable(api: KubernetesApi, name: string): Promise<string | undefined> {
    if (this.mayDelete) return undefined;
    const error = await api
      .delete('Pod', { namespace: this.namespace, name }, AT_ONCE)
      .catch((cause: unknown) => cause);
    this.mayDelete = hasStatus(error, 404);
    return hasStatus(error, 403) ? withoutName(error) : undefined;
  }

  /** Gives the cause if every one of the pods is refused. */
  private async create(api: KubernetesApi, pods: object[]): Promise<string | undefined> {
    let cause: string | undefined;
    for (const pod of pods)
      try {
        return void (await api.create('Pod', this.namespace, pod));
      } catch (error) {
        if (!hasStatus(error, 400, 403, 422)) throw error;
        cause ??= withoutName(error);
      }
    // A quota may have room for only one of ours at a time.
    const others = [...this.running.values()].filter(({ isCreated }) => isCreated);
    if (others.length === 0) return cause;
    await Promise.allSettled(others.map(({ ended }) => ended));
    await sleep(QUOTA_LAG, undefined, this.stopped);
    return this.create(api, pods);
  }

  private async follow(name: string, unanswered?: () => void): Promise<PullResult> {
    const { pullPodTaken, pullPodGivenUp, nodeImages } = this.timeouts;
    const late = new AbortController();
    let [wasSeen, isTaken] = [false, false];
    const timers = [
      setActiveTimeout(() => isTaken || unanswered?.(), pullPodTaken),
      setActiveTimeout(() => isTaken || late.abort('no node has taken the pod'), pullPodGivenUp),
      setActiveTimeout(() => late.abort(`the pull did not end in ${nodeImages / 1000} s`), nodeImages),
    ];
    const signal = AbortSignal.any([late.signal, this.stopped.signal]);
    try {
      for (; ; await once(this.changes, 'changed', { signal })) {
        const pod = this.watch.objects.Pod.get(`${this.namespace}/${name}`);
        if (!pod && wasSeen) return { is: isTaken ? 'failed' : 'lost', cause: 'the pod was deleted' };
        const outcome = pod && outcomeOf(pod);
        if (outcome) return outcome;
        wasSeen = pod !== undefined;
        isTaken = Boolean(pod?.status.hostIP ?? pod?.status.containerStatuses.length);
      }
    } catch {
      return { is: 'failed', cause: late.signal.aborted ? String(late.signal.reason) : 'the proxy stopped' };
    } finally {
      for (const timer of timers) clearInterval(timer);
    }
  }

  private async delete(api: KubernetesApi, name: string): Promise<void> {
    this.deleted.add(name);
    try {
      await api.delete('Pod', { namespace: this.namespace, name }, AT_ONCE);
      this.retry.succeeded();
    } catch (error) {
      if (!hasStatus(error, 404) && !this.stopped.signal.aborted) this.retry.failed();
    }
  }
}
