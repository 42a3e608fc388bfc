// `rollout --wait` is a barrier for scripts. It passes only if all workloads run the build and are ready, in one look.
import { setTimeout as sleep } from 'node:timers/promises';
import { type ClusterStatus, workloadName, type WorkloadStatus } from '../../../base/status/workloads.js';
import type { Timeouts } from '../../../base/timeouts.js';

export type Row = WorkloadStatus & { cluster: string; restarted: boolean };

const ASK_EVERY = 300;

export const labelOf = (row: Row): string => `${row.cluster} ${workloadName(row)}`;

export const withFix = ({ detail = 'old pods are still running', fix }: Row): string =>
  fix ? `${detail}; run: ${fix}` : detail;

/** Undefined once the workload has rightly left the list. */
function latestOf(row: Row, clusters: ClusterStatus[]): Row | undefined {
  const { cluster, restarted, namespace, kind, name, image, state } = row;
  const { workloads, problem } = clusters.find((other) => other.name === cluster) ?? {
    workloads: [],
    problem: 'the cluster has stopped, or no longer uses this proxy',
  };
  const own = workloads.filter((other) => workloadName(other) === workloadName(row));
  const found = own
    .filter((other) => other.image === image)
    .sort((a, b) => Number(a.ready) - Number(b.ready))[0];
  if (found) return { cluster, ...found, restarted };
  const unlisted = { cluster, namespace, kind, name, image, state, restarted, ready: false, failed: false };
  if (problem) return { ...unlisted, detail: problem };
  // It has moved off a removed build, or run to its end, or on to another build that has a row of its own.
  if (row.removed || kind === 'Job' || kind === 'Pod' || own.length > 0) return undefined;
  return { ...unlisted, failed: true, detail: 'it is gone, or no longer uses the image' };
}

/** Follows one workload through the proxy's answers. */
class Follower {
  private provenAt?: number;
  private failingSince?: number;
  private line?: string;
  outcome?: 'ready' | 'failed' | 'ended';

  constructor(
    public row: Row,
    private readonly timeouts: Timeouts,
  ) {
    // For a container that ran before the command did, the time since its start counts. That comes from the node's
    // clock, which may be ahead.
    const started = Date.parse(row.unprobedSince ?? '');
    if (started) this.provenAt = Math.min(started + 1000, Date.now()) + this.timeouts.proveReady;
  }

  /** Gives a line to show, if there is news. */
  update(clusters: ClusterStatus[]): string | undefined {
    const [now, before, latest] = [Date.now(), this.row, latestOf(this.row, clusters)];
    const row = (this.row = latest ?? before);
    if (row.unprobedSince !== before.unprobedSince)
      this.provenAt = row.unprobedSince ? now + this.timeouts.proveReady : undefined;
    this.failingSince = row.failed || row.state === 'outdated' ? (this.failingSince ?? now) : undefined;
    const hasFailed = row.log ?? now >= (this.failingSince ?? Infinity) + this.timeouts.proveFailure;
    const isProven = row.ready && now >= (this.provenAt ?? 0);
    this.outcome = !latest ? 'ended' : isProven ? 'ready' : hasFailed ? 'failed' : undefined;
    const line = `${labelOf(row)}: ${this.hasPassed ? this.outcome : this.progress}`;
    return line === this.line ? undefined : (this.line = line);
  }

  get hasPassed(): boolean {
    return this.outcome === 'ready' || this.outcome === 'ended';
  }

  get progress(): string {
    const unproven = `it has no probe, so it has to stay up for ${this.timeouts.proveReady / 1000} s`;
    return this.row.ready ? unproven : withFix(this.row);
  }
}

export interface Wait {
  glance(): Promise<ClusterStatus[]>;
  /** The full name of the image that the command names. Workloads that begin to use it are followed too. */
  image?: string;
  /** When the time is up, and how many seconds it was. */
  deadline: number;
  seconds: number;
  show: (line: string) => void;
}

/** Waits until each workload is ready or has failed, or the time is up. Gives their last states, and the problems. */
export async function waitFor(
  rows: Row[],
  wait: Wait,
  timeouts: Timeouts,
): Promise<{ rows: Row[]; problems: string[] }> {
  const followers = new Map<string, Follower>();
  const follow = (row: Row): void => {
    const key = `${labelOf(row)} ${row.image}`;
    if (!followers.has(key)) followers.set(key, new Follower(row, timeouts));
  };
  rows.forEach(follow);
  for (; ; await sleep(ASK_EVERY)) {
    const clusters = await wait.glance();
    for (const { name: cluster, workloads } of clusters)
      for (const workload of workloads)
        if (workload.image === wait.image) follow({ cluster, ...workload, restarted: false });
    // One that was ready is looked at again, since it may crash while another is waited for.
    const all = [...followers.values()];
    for (const line of all.map((follower) => follower.update(clusters))) if (line) wait.show(line);
    if (all.some(({ outcome }) => !outcome) && Date.now() < wait.deadline) continue;
    const problems = all
      .filter(({ hasPassed, row }) => !hasPassed && !row.ready)
      .map(
        ({ row, outcome, progress }) =>
          `${labelOf(row)} is not ready${outcome ? '' : ` after ${wait.seconds} s`}: ${progress}`,
      );
    return { rows: all.flatMap(({ row, outcome }) => (outcome === 'ended' ? [] : row)), problems };
  }
}
