import { LRUCache } from 'lru-cache';
import { LATE, within } from '../../base/async/deadline.js';
import type { WorkloadStatus } from '../../base/status/workloads.js';
import type { KubernetesApi } from '../kubernetes/api.js';
import { lastLogLines } from '../kubernetes/container-log.js';
import { lastPullError } from '../kubernetes/pull-error.js';
import type { BuildSource } from './observe/daemon/build-source.js';
import type { Crash } from './plan/pod-health.js';
import type { Assessment } from './plan/states.js';
import type { PodImage } from './snapshot.js';

type Addition = Partial<Pick<WorkloadStatus, 'log' | 'detail'>>;

/** Each diagnosis costs the cluster a call or two, so only this many workloads get one. */
const MOST_DIAGNOSED = 50;

/** Adds a crash's log and a failed pull's cause to the plan's states. They are fetched only while someone looks. */
export class Diagnosis {
  private readonly known = new LRUCache<string, Addition, () => Promise<Addition>>({
    max: 4 * MOST_DIAGNOSED,
    ttl: 30_000,
    allowStale: true,
    noDeleteOnStaleGet: true,
    fetchMethod: (_, __, { context }) => context(),
  });

  constructor(private readonly source: BuildSource) {}

  /** A diagnosis that takes longer than `patience` is left out of this answer, and cached for the next. */
  add(
    assessments: Assessment[],
    api: KubernetesApi | undefined,
    patience: number,
  ): Promise<WorkloadStatus[]> {
    let left = MOST_DIAGNOSED;
    return Promise.all(
      assessments.map(async ({ status, crash, waiting, usage }) => {
        const use = crash?.use ?? waiting;
        if (!use || !api || left-- <= 0) return status;
        const key = [
          use.pod.metadata.uid,
          use.item,
          use.status?.restartCount,
          status.state,
          usage.tag?.seenAt,
        ].join();
        const context = (): Promise<Addition> => (crash ? this.logOf(crash, api) : this.causeOf(use, api));
        const addition = await within(patience, this.known.fetch(key, { context })).catch(() => undefined);
        return addition === LATE ? status : { ...status, ...addition };
      }),
    );
  }

  private async logOf({ use, run }: Crash, api: KubernetesApi): Promise<Addition> {
    return { log: await lastLogLines(api, use.pod.metadata, use.item, run) };
  }

  private async causeOf({ pod, name, text, pullPolicy }: PodImage, api: KubernetesApi): Promise<Addition> {
    const detail =
      (await this.source.pullFailure(name)) ??
      (pullPolicy === 'Never' ? undefined : await lastPullError(api, pod.metadata, text));
    return detail ? { detail } : {};
  }
}
