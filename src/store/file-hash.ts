import { Worker } from 'node:worker_threads';
import type { Algorithm, Digest } from '../oci/digest.js';

export interface HashOrder {
  job: number;
  fd: number;
  algorithm: Algorithm;
  upTo: number;
  then?: 'report' | 'forget';
}

export interface HashAnswer {
  job: number;
  hex?: string;
  error?: string;
}

/** A thread costs memory, so it ends when it has had no work for this long. */
const LINGER = 5000;

/** Hashes files on a thread of its own, where that can't slow a transfer. They are read from the page cache. */
export class HashThread {
  private worker?: Worker;
  private jobs = 0;
  private open = 0;
  private idle?: NodeJS.Timeout;
  private readonly waiting = new Map<number, (answer: Omit<HashAnswer, 'job'>) => void>();

  private send(order: HashOrder): void {
    (this.worker ??= this.start()).postMessage(order);
  }

  private start(): Worker {
    const worker = new Worker(new URL('./hash-worker.js', import.meta.url), {
      resourceLimits: { maxYoungGenerationSizeMb: 1 },
    });
    worker.on('message', (answer: HashAnswer) => this.waiting.get(answer.job)?.(answer));
    // The next thread starts each open file from its beginning.
    return worker.on('error', ({ message }: Error) => {
      if (this.worker === worker) this.worker = undefined;
      for (const settle of this.waiting.values()) settle({ error: message });
    });
  }

  /** The file may still be growing. `close` comes before the file is closed. */
  follow(fd: number, algorithm: Algorithm): FileHash {
    const order = { job: ++this.jobs, fd, algorithm };
    this.open++;
    clearTimeout(this.idle);
    return {
      advance: (upTo) => this.send({ ...order, upTo }),
      digest: (upTo) =>
        new Promise<Digest>((resolve, reject) => {
          this.waiting.set(order.job, ({ hex, error }) =>
            hex ? resolve(`${algorithm}:${hex}`) : reject(new Error(error)),
          );
          this.send({ ...order, upTo, then: 'report' });
        }).finally(() => this.waiting.delete(order.job)),
      close: () => {
        this.worker?.postMessage({ ...order, upTo: 0, then: 'forget' });
        if (--this.open > 0) return;
        this.idle = setTimeout(() => {
          void this.worker?.terminate();
          this.worker = undefined;
        }, LINGER).unref();
      },
    };
  }
}

export interface FileHash {
  advance(upTo: number): void;
  digest(upTo: number): Promise<Digest>;
  close(): void;
}
