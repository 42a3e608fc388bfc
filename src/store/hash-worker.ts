import { createHash, type Hash } from 'node:crypto';
import { readSync } from 'node:fs';
import { parentPort } from 'node:worker_threads';
import type { HashAnswer, HashOrder } from './file-hash.js';

const buffer = Buffer.allocUnsafe(256 * 1024);
const jobs = new Map<number, { hash: Hash; position: number }>();

function advance({ job: id, fd, algorithm, upTo }: HashOrder): Hash {
  const job = jobs.get(id) ?? { hash: createHash(algorithm), position: 0 };
  jobs.set(id, job);
  while (job.position < upTo) {
    const count = readSync(fd, buffer, 0, Math.min(buffer.length, upTo - job.position), job.position);
    if (count === 0) break;
    job.hash.update(buffer.subarray(0, count));
    job.position += count;
  }
  return job.hash;
}

parentPort?.on('message', (order: HashOrder) => {
  const { job, then } = order;
  const answer = (result: Omit<HashAnswer, 'job'>): void =>
    void (then === 'report' && parentPort?.postMessage({ job, ...result }));
  if (then === 'forget') return void jobs.delete(job);
  try {
    const hash = advance(order);
    answer({ hex: then === 'report' ? hash.copy().digest('hex') : undefined });
  } catch (error) {
    answer({ error: (error as Error).message });
  }
});
