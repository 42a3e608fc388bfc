import { setTimeout as sleep } from 'node:timers/promises';

export const LATE = Symbol('late');

/** Waits for work for a limited time. Work that is late goes on, and its failure is then ignored. */
export function within<T>(milliseconds: number, work: Promise<T>): Promise<T | typeof LATE> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(resolve, milliseconds, LATE);
    void work.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}

/** Asks every half second, and says whether the condition came true in time. */
export async function eventually(milliseconds: number, condition: () => Promise<boolean>): Promise<boolean> {
  for (const deadline = Date.now() + milliseconds; Date.now() < deadline; await sleep(500))
    if (await condition()) return true;
  return false;
}

/** A value that changes while the queue that work waits in is moving. */
export type Progress = () => unknown;

const CHECKS = 20;

/**
 * As `within`, but only the time without progress counts, so what is busy is not taken for hung. That time is
 * counted in checks, so it stands still while this process is too busy to hear an answer.
 */
export function unlessStalled<T>(
  milliseconds: number,
  work: Promise<T>,
  progress?: Progress,
): Promise<T | typeof LATE> {
  return new Promise((resolve, reject) => {
    let [last, unchanged] = [progress?.(), 0];
    const timer = setInterval(() => {
      const now = progress?.();
      [last, unchanged] = [now, now === last ? unchanged + 1 : 0];
      if (unchanged < CHECKS) return;
      clearInterval(timer);
      resolve(LATE);
    }, milliseconds / CHECKS);
    void work.then(resolve, reject).finally(() => clearInterval(timer));
  });
}
