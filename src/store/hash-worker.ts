import { createHash } from 'node:crypto';
import { closeSync, openSync, readSync } from 'node:fs';
import { parentPort, workerData } from 'node:worker_threads';

// Hashes a large file where that can't slow a transfer.
const { path, algorithm } = workerData as { path: string; algorithm: string };
const [file, hash, buffer] = [openSync(path, 'r'), createHash(algorithm), Buffer.allocUnsafe(256 * 1024)];
for (let count; (count = readSync(file, buffer)) > 0;) hash.update(buffer.subarray(0, count));
closeSync(file);
parentPort?.postMessage(hash.digest('hex'));
