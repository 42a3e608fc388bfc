import pLimit from 'p-limit';
import type { Context } from '../../base/context.js';
import { codeOf } from '../../base/errors.js';
import { limits } from '../../base/limits.js';
import type { Task } from '../../base/status/activity.js';
import { formatBytes } from '../../base/status/format.js';
import type { LocalImage } from '../daemon/images/inspect.js';
import type { Transfer } from '../daemon/transfers.js';

type Moving = Pick<LocalImage, 'engine' | 'name' | 'size'>;

/** Watches transfers from and to the daemon: shows their progress, and ends those that hang. */
export class TransferMonitor {
  private readonly running = new Set<AbortController>();
  private readonly slots = pLimit(limits.daemonTransfers);
  private stopped = false;

  constructor(private readonly parts: Pick<Context, 'timeouts' | 'activity' | 'log'>) {}

  run<T>(image: Moving, work: (transfer: Transfer) => Promise<T>): Promise<T> {
    return this.slots(() => this.watch(image, work));
  }

  private async watch<T>(image: Moving, work: (transfer: Transfer) => Promise<T>): Promise<T> {
    const { name } = image;
    if (this.stopped) throw new Error('autoregistry is shutting down');
    const { deliveryCheck, silentDelivery, silentHungDelivery } = this.parts.timeouts;
    const task: Task = { kind: 'delivery', name, bytes: 0, total: image.size || undefined };
    const control = new AbortController();
    // Counted in checks, so that a pause of this process is not taken for silence of the daemon.
    let silence = 0;
    const progress = (bytes: number): void => {
      if (bytes !== task.bytes) silence = 0;
      task.bytes = bytes;
    };
    const giveUp = (): void =>
      control.abort(new Error(`the daemon sent nothing for ${Math.round(silence / 1000)} s`));
    const timer = setInterval(() => {
      this.parts.log.info(
        { event: 'delivery-progress', image: name },
        `delivering ${name}: ${formatBytes(task.bytes)} of at most ${formatBytes(Math.max(image.size, task.bytes))}`,
      );
      silence += deliveryCheck;
      // A large export sends nothing at first. So before the long limit, only a daemon that does not answer a ping
      // is given up.
      if (silence > silentDelivery) giveUp();
      else if (silence > silentHungDelivery) image.engine.json({ path: '/_ping' }).catch(giveUp);
    }, deliveryCheck);
    this.running.add(control);
    try {
      return await this.parts.activity.track(task, () => work({ signal: control.signal, progress }));
    } catch (cause) {
      if (control.signal.aborted) throw control.signal.reason;
      throw codeOf(cause) === 'ECONNRESET' ? new Error('the daemon closed the connection', { cause }) : cause;
    } finally {
      clearInterval(timer);
      this.running.delete(control);
    }
  }

  stop(): void {
    this.stopped = true;
    for (const control of this.running) control.abort(new Error('autoregistry is shutting down'));
  }
}
