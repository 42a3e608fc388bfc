import { parentPort } from 'node:worker_threads';
import { compareSync } from 'bcryptjs';

// A worker thread. bcrypt is slow on purpose, and on the main thread it would hold up transfers. Answers come in the
// order of the questions.
parentPort?.on('message', ({ password, hash }: { password: string; hash: string }) => {
  parentPort?.postMessage(compareSync(password, hash));
});
