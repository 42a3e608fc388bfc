import { setTimeout as sleep } from 'node:timers/promises';

export const LATE = Symbol('late');

/** Asks again after each `pause`, and says whether the condition came true in time. */
export async function eventually(
  milliseconds: number,
  condition: () => Promise<boolean>,
  pause = 500,
): Promise<boolean> {
  for (const deadline = Date.now() + milliseconds; Date.now() < deadline; await sleep(pause))
    if (await condition()) return true;
  return false;
}

/** Gives a value that changes as long as the queue in which some work waits is moving. */
export type Progress = () => unknown;

const TICKS = 20;

/**
 * As `setTimeout`, but it counts timer ticks and does not read a clock. So if this process is suspended, or too busy to
 * read an answer, that pause is not held against whoever it is waiting for. The count starts again whenever `progress`
 * changes. Cancel it with `clearInterval`.
 */
export function setActiveTimeout(
  callback: () => void,
  milliseconds: number,
  progress?: Progress,
): NodeJS.Timeout {
  let [last, unchanged] = [progress?.(), 0];
  const timer = setInterval(() => {
    const now = progress?.();
    [last, unchanged] = [now, now === last ? unchanged + 1 : 0];
    if (unchanged < TICKS) return;
    clearInterval(timer);
    callback();
  }, milliseconds / TICKS);
  return timer;
}

/** As `AbortSignal.timeout`, but by `setActiveTimeout`. */
export function activeTimeoutSignal(milliseconds: number): AbortSignal {
  const control = new AbortController();
  setActiveTimeout(
    () => control.abort(new Error(`no answer in ${milliseconds / 1000} s`)),
    milliseconds,
  ).unref();
  return control.signal;
}

/** Gives the result of `work`, or `LATE` after a `setActiveTimeout`. Late work goes on, and its failure is ignored. */
export function within<T>(
  milliseconds: number,
  work: Promise<T>,
  progress?: Progress,
): Promise<T | typeof LATE> {
  return new Promise((resolve, reject) => {
    const timer = setActiveTimeout(() => resolve(LATE), milliseconds, progress);
    void work.then(resolve, reject).finally(() => clearInterval(timer));
  });
}

/** As `within`, but late work is an error. */
export async function inTime<T>(milliseconds: number, work: Promise<T>, progress?: Progress): Promise<T> {
  const result = await within(milliseconds, work, progress);
  if (result === LATE) throw new Error(`no answer in ${milliseconds / 1000} s`);
  return result;
}

/** As `within`, but by the clock. It is for a client's timeout, which goes on running while this process pauses. */
export function withinWallClock<T>(milliseconds: number, work: Promise<T>): Promise<T | typeof LATE> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(resolve, milliseconds, LATE);
    void work.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}
