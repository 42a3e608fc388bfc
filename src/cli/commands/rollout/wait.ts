import { setTimeout as sleep } from 'node:timers/promises';
import type { Operations } from '../../../app/control/operations.js';
import { type ClusterStatus, workloadName, type WorkloadStatus } from '../../../base/status/workloads.js';
import type { Timeouts } from '../../../base/timeouts.js';

export type Row = WorkloadStatus & { cluster: string; restarted: boolean };

const ASK_EVERY = 300;

export const labelOf = (row: Row): string => `${row.cluster} ${workloadName(row)}`;

function latestOf(row: Row, clusters: ClusterStatus[]): Row {
  const { cluster, restarted, namespace, kind, name, image, state } = row;
  const { workloads = [], problem } = clusters.find((other) => other.name === cluster) ?? {};
  const found = workloads.find((other) => workloadName(other) === workloadName(row) && other.image === image);
  if (found) return { cluster, ...found, restarted };
  const unlisted = { cluster, namespace, kind, name, image, state, restarted, ready: false, failed: false };
  if (problem) return { ...unlisted, detail: problem };
  // A workload that ran a removed build is no longer listed once it has moved off it. That is a success.
  return row.removed
    ? { ...unlisted, state: 'current', ready: true }
    : { ...unlisted, failed: true, detail: 'it is gone, or no longer uses the image' };
}

/** Follows one workload through the proxy's answers, until it is ready or has failed. */
class Follower {
  private provenAt?: number;
  private failingSince?: number;
  private line?: string;
  outcome?: 'ready' | 'failed';

  constructor(
    public row: Row,
    private readonly timeouts: Timeouts,
  ) {
    // For a workload that was ready before the command ran, the time since its start counts. That comes from the
    // node's clock, which may be ahead.
    const started = Date.parse(row.unprobedSince ?? '');
    if (row.ready && started) this.provenAt = Math.min(started + 1000, Date.now()) + this.timeouts.proveReady;
  }

  /** Gives a line to show, if there is news. */
  update(clusters: ClusterStatus[]): string | undefined {
    const [now, before] = [Date.now(), this.row];
    const row = (this.row = latestOf(before, clusters));
    if (!row.ready || row.unprobedSince !== before.unprobedSince) this.provenAt = undefined;
    if (row.ready) this.provenAt ??= row.unprobedSince ? now + this.timeouts.proveReady : now;
    this.failingSince = row.failed ? (this.failingSince ?? now) : undefined;
    if (now >= (this.provenAt ?? Infinity)) this.outcome = 'ready';
    else if (row.log || now >= (this.failingSince ?? Infinity) + this.timeouts.proveFailure)
      this.outcome = 'failed';
    const line = `${labelOf(row)}: ${this.outcome === 'ready' ? 'ready' : this.progress}`;
    return line === this.line ? undefined : (this.line = line);
  }

  get progress(): string {
    const { ready, detail = 'old pods are still running' } = this.row;
    return ready ? `it has no probe, so it has to stay up for ${this.timeouts.proveReady / 1000} s` : detail;
  }
}

/** Waits until each workload is ready or has failed, or the time is up. Gives their last states, and the problems. */
export async function waitFor(
  operations: Operations,
  rows: Row[],
  seconds: number,
  timeouts: Timeouts,
  show: (line: string) => void,
): Promise<{ rows: Row[]; problems: string[] }> {
  const followers = rows.map((row) => new Follower(row, timeouts));
  const open = (): Follower[] => followers.filter(({ outcome }) => !outcome);
  for (const deadline = Date.now() + seconds * 1000; open().length > 0 && Date.now() < deadline;) {
    const clusters = await operations.glance();
    for (const line of open().map((follower) => follower.update(clusters))) if (line) show(line);
    if (open().length > 0) await sleep(ASK_EVERY);
  }
  const problems = followers
    .filter(({ outcome, row }) => outcome !== 'ready' && !row.ready)
    .map(
      ({ row, outcome, progress }) =>
        `${labelOf(row)} is not ready${outcome ? '' : ` after ${seconds} s`}: ${progress}`,
    );
  return { rows: followers.map(({ row }) => row), problems };
}
