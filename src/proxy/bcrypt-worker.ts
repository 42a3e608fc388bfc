import { parentPort } from 'node:worker_threads';
import { compareSync } from 'bcryptjs';

// bcrypt is slow on purpose, so it runs where it can't hold up transfers. Answers keep their order.
parentPort?.on('message', ({ password, hash }: { password: string; hash: string }) => {
  parentPort?.postMessage(compareSync(password, hash));
});
