import { EventEmitter } from 'node:events';

/** For scripts, in place of a tap test: runs `work(t)`, then what it gave to `t.teardown`. */
export async function scope(work) {
  const teardowns = [];
  const t = Object.assign(new EventEmitter(), { teardown: (step) => teardowns.unshift(step) });
  try {
    return await work(t);
  } finally {
    for (const step of teardowns) await step();
    t.emit('end');
  }
}
