import { backOff } from '../../../base/async/back-off.js';
import { messageOf } from '../../../base/errors.js';

export interface Job {
  key: string;
  version?: string | number;
  /** The job is still wanted, so its last failure is remembered, but it must not start now. */
  blocked: boolean;
  lane: Lane;
  run(): Promise<unknown>;
}

/** A limit on how many jobs of one kind run at once. Each kind has its own, so that none can crowd another out. */
export interface Lane {
  atOnce: number;
  longestBackOff: number;
}

interface Entry {
  version: Job['version'];
  attempts: number;
  running?: Lane;
  /** Set during the back-off. */
  timer?: NodeJS.Timeout;
  failure?: { text: string; since: number };
}

const FIRST_BACK_OFF = 250;

/**
 * Runs jobs by key. It holds no work of its own: a job starts only when a fresh plan lists it, so nothing is done
 * for a reason that has passed. A job that is listed again after it ran, failed or not, waits longer each time.
 */
export class Queue {
  private readonly entries = new Map<string, Entry>();

  /** `changed` asks for a new plan. */
  constructor(private readonly changed: () => void) {}

  failureOf(key: string): Entry['failure'] {
    return this.entries.get(key)?.failure;
  }

  /** Whether a job has had its first attempt. */
  hasRun(key: string): boolean {
    return Boolean(this.entries.get(key)?.attempts);
  }

  /** Starts what is due among `jobs`, and forgets every key that is not among them. */
  sync(jobs: Job[]): void {
    const wanted = new Set(jobs.map(({ key }) => key));
    const busy = new Map<Lane, number>();
    for (const [key, { running, timer }] of this.entries) {
      if (running) busy.set(running, (busy.get(running) ?? 0) + 1);
      if (running || wanted.has(key)) continue;
      clearTimeout(timer);
      this.entries.delete(key);
    }
    for (const job of jobs) {
      const entry = this.entryFor(job);
      const started = busy.get(job.lane) ?? 0;
      if (job.blocked || entry.running || entry.timer || started >= job.lane.atOnce) continue;
      busy.set(job.lane, started + 1);
      void this.run(job, entry);
    }
  }

  /** Ends every back-off, and forgets the failures, for a user who asks for another try. */
  retryAll(): void {
    for (const [key, { running, timer }] of this.entries) {
      clearTimeout(timer);
      if (!running) this.entries.delete(key);
    }
  }

  private entryFor({ key, version }: Job): Entry {
    let entry = this.entries.get(key);
    if (!entry || (entry.version !== version && !entry.running)) {
      clearTimeout(entry?.timer);
      this.entries.set(key, (entry = { version, attempts: 0 }));
    }
    return entry;
  }

  private async run(job: Job, entry: Entry): Promise<void> {
    entry.running = job.lane;
    try {
      await job.run();
      entry.failure = undefined;
    } catch (error) {
      entry.failure = { text: messageOf(error), since: entry.failure?.since ?? Date.now() };
    }
    entry.running = undefined;
    const endBackOff = (): void => {
      entry.timer = undefined;
      this.changed();
    };
    entry.timer = setTimeout(
      endBackOff,
      backOff(++entry.attempts, FIRST_BACK_OFF, job.lane.longestBackOff),
    ).unref();
    this.changed();
  }
}
