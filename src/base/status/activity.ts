import type { Digest } from '../oci/digest.js';
import type { Source } from './format.js';
import type { LogEntry } from './log.js';

export interface PullRecord {
  time: string;
  image: string;
  digest: Digest;
  source: Source;
  ms: number;
  client: string;
  user?: string;
}

/** A change that the proxy made in a cluster, or on the daemon. */
export interface ActRecord {
  time: string;
  cluster: string;
  /** What was done, and why. */
  text: string;
  undo: string;
  /** The tag that it was about, and the id of the build that the tag had then. */
  image?: string;
  id?: string;
}

export interface Task {
  kind: 'delivery' | 'pull' | 'sending';
  name: string;
  bytes: number;
  total?: number;
}

type DeliveryObserver = (method: string, seconds: number) => void;

const RECENT = 30;

function remember<T>(list: T[], item: T): void {
  list.unshift(item);
  list.length = Math.min(list.length, RECENT);
}

/** A count for each of a small, fixed set of labels. */
export class Tally<Label extends string> extends Map<Label, number> {
  add(label: Label, amount = 1): void {
    this.set(label, this.of(label) + amount);
  }

  of(label: Label): number {
    return this.get(label) ?? 0;
  }
}

/** What the proxy is doing and has done, for the page, the metrics and `doctor`. */
export class Activity {
  readonly tasks = new Set<Task>();
  readonly recentPulls: PullRecord[] = [];
  readonly recentActs: ActRecord[] = [];
  readonly recentProblems: LogEntry[] = [];
  readonly pulls = new Tally<Source>();
  readonly bytes = new Tally<Source>();
  readonly deliveries = new Tally<'ok' | 'failed'>();
  readonly upstreamErrors = new Tally<string>();
  readonly refusals = new Tally<string>();
  readonly tunnels = { open: 0, total: 0 };
  /** What a gateway has from users' laptops. `storedBytes` is by user. */
  readonly laptops = {
    connected: 0,
    receivedBytes: 0,
    builds: new Tally<'received' | 'refused' | 'dropped'>(),
    storedBytes: new Map<string, number>(),
  };
  /** The addresses of clients whose latest TLS handshake rejected our certificate. */
  readonly distrustfulClients = new Set<string>();
  private readonly unobserved: Parameters<DeliveryObserver>[] = [];
  private observer?: DeliveryObserver;

  delivered(method: string, milliseconds: number): void {
    this.deliveries.add('ok');
    if (this.observer) this.observer(method, milliseconds / 1000);
    else if (this.unobserved.length < 10_000) this.unobserved.push([method, milliseconds / 1000]);
  }

  /** Reports each delivery's duration to `observer`, beginning with those that ended before this call. */
  observeDeliveries(observer: DeliveryObserver): void {
    this.observer = observer;
    for (const delivery of this.unobserved.splice(0)) observer(...delivery);
  }

  pulled(pull: PullRecord): void {
    this.pulls.add(pull.source);
    remember(this.recentPulls, pull);
  }

  acted(act: Omit<ActRecord, 'time'>): void {
    remember(this.recentActs, { time: new Date().toISOString(), ...act });
  }

  problem({ level, time, msg }: LogEntry): void {
    const repeated = this.recentProblems.findIndex((entry) => entry.msg === msg);
    if (repeated >= 0) this.recentProblems.splice(repeated, 1);
    remember(this.recentProblems, { level, time, msg });
  }

  async track<T>(task: Task, work: () => Promise<T>): Promise<T> {
    this.tasks.add(task);
    try {
      return await work();
    } finally {
      this.tasks.delete(task);
    }
  }
}
