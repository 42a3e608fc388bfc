import { LRUCache } from 'lru-cache';
import type { Timeouts } from '../../../base/timeouts.js';
import { restartTimeOf } from '../plan/restart-marks.js';
import type { SentRestart, Workload } from '../snapshot.js';
import { nextTick } from './tick.js';

/** The restarts that this process has sent, by their controller's uid. */
export class SentRestarts {
  private readonly sent = new LRUCache<string, SentRestart & { time: string; watchedUntil: number }>({
    max: 20_000,
  });

  private watchedUntil = 0;

  constructor(private readonly timeouts: Timeouts) {}

  readonly get = (uid: string): SentRestart | undefined => this.sent.get(uid);

  /** `time` is the restart's, as it was written in the workload. */
  add({ controller, pods }: Workload, marks: SentRestart['marks'], time: string): void {
    const { uid, resourceVersion } = controller!.metadata;
    this.watchedUntil = Date.now() + this.timeouts.operatorRevert;
    this.sent.set(uid, {
      marks,
      resourceVersion,
      pods: pods.map(({ metadata }) => metadata.uid),
      sentAt: nextTick(),
      time,
      watchedUntil: this.watchedUntil,
    });
  }

  /** An operator's revert looks just like `kubectl rollout undo`. Only its speed tells them apart. */
  noteReverts(workloads: Workload[]): void {
    if (Date.now() >= this.watchedUntil) return;
    for (const workload of workloads) {
      const { uid = '', resourceVersion } = workload.controller?.metadata ?? {};
      const sent = this.sent.peek(uid);
      if (sent && Date.now() < sent.watchedUntil && resourceVersion !== sent.resourceVersion)
        sent.wasReverted ||= restartTimeOf(workload) !== sent.time;
    }
  }
}
