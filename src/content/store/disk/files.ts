import { randomUUID } from 'node:crypto';
import { mkdir, open, readdir, rename, rm, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import pLimit from 'p-limit';
import type { Progress } from '../../../base/async/deadline.js';
import { codeOf } from '../../../base/errors.js';

/**
 * File calls share Node's threads with DNS lookups and signing. If a hung disk took them all, host names would no longer
 * resolve. The pool's size is fixed before our code runs, so the service and the image set it.
 */
const POOL = Math.max(Number.parseInt(process.env.UV_THREADPOOL_SIZE ?? '') || 4, 3);
const threads = pLimit(POOL - 1);
/** The file calls that are under way, oldest first. */
const running = new Set<Promise<unknown>>();

export function onDisk<T>(work: () => Promise<T>): Promise<T> {
  return threads(() => {
    const call = work();
    running.add(call);
    return call.finally(() => running.delete(call));
  });
}

/** Gives the oldest call under way. That stays the same only while the disk hangs. */
export const diskProgress: Progress = () => running.values().next().value;

/** Flushes are slow, so they leave some threads free for reads. */
const flushes = pLimit(Math.floor(POOL / 2));
export const flushing = <T>(work: () => Promise<T>): Promise<T> => flushes(() => onDisk(work));

export function unlessMissing(error: unknown): undefined {
  if (codeOf(error) === 'ENOENT' || codeOf(error) === 'ENOTDIR') return undefined;
  throw error;
}

export async function listFolder(folder: string): Promise<string[]> {
  return (await onDisk(() => readdir(folder)).catch(unlessMissing)) ?? [];
}

/**
 * Runs `work`, and if it fails for want of `folder`, makes that and tries again. Empty folders may be removed at any
 * time.
 */
export async function inFolder<T>(folder: string, work: () => Promise<T>): Promise<T> {
  for (let attempt = 0; ; attempt++) {
    try {
      return await work();
    } catch (error) {
      if (codeOf(error) !== 'ENOENT' || attempt === 3) throw error;
      await onDisk(() => mkdir(folder, { recursive: true }));
    }
  }
}

/** Windows refuses to replace a file that any program has open, and a virus scanner opens each new one for a moment. */
const isInUse = (error: unknown): boolean =>
  process.platform === 'win32' && ['EPERM', 'EACCES', 'EBUSY'].includes(codeOf(error) ?? '');
const PAUSES = [5, 10, 20, 50, 100, 200, 400, 800];

async function onceNotInUse(work: () => Promise<void>): Promise<void> {
  for (const pause of PAUSES) {
    try {
      return await onDisk(work);
    } catch (error) {
      if (!isInUse(error)) throw error;
      await sleep(pause);
    }
  }
  return onDisk(work);
}

/** Renames a file, over any that is there. */
export async function moveIntoPlace(from: string, to: string): Promise<void> {
  const move = (): Promise<void> => inFolder(dirname(to), () => onceNotInUse(() => rename(from, to)));
  await move().catch(async (error: unknown) => {
    if (!isInUse(error)) throw error;
    // The old file stays open, but Windows does let it be moved away. Only this way is not atomic, so it comes last.
    const aside = `${from}.replaced`;
    await onDisk(() => rename(to, aside));
    await move().catch(async (failure: unknown) => {
      await onDisk(() => rename(aside, to));
      throw failure;
    });
    await removeFile(aside).catch(() => undefined);
  });
}

export const removeFile = (path: string): Promise<void> => onceNotInUse(() => rm(path, { force: true }));

/** Removes a file that may be open. On Windows its name would be unusable until it is closed, so it is moved first. */
export async function removeOpenFile(scratch: string, path: string): Promise<void> {
  if (process.platform !== 'win32') return removeFile(path);
  const aside = join(scratch, randomUUID());
  await onDisk(() => mkdir(scratch, { recursive: true }));
  await onceNotInUse(() => rename(path, aside)).catch(unlessMissing);
  await removeFile(aside);
}

/** Writes a file atomically: first into the `scratch` folder, and then by a rename. */
export async function writeWhole(
  scratch: string,
  path: string,
  text: string,
  durable: boolean,
): Promise<void> {
  const draft = join(scratch, randomUUID());
  try {
    const write = (): Promise<void> => writeFile(draft, text, { mode: 0o600, flush: durable });
    await inFolder(scratch, () => (durable ? flushing(write) : onDisk(write)));
    await moveIntoPlace(draft, path);
  } catch (error) {
    await removeFile(draft).catch(() => undefined);
    throw error;
  }
  if (durable) await flushFolder(dirname(path));
}

/** Makes a rename durable. Windows can't open a folder, and journals renames anyway. */
export async function flushFolder(folder: string): Promise<void> {
  if (process.platform === 'win32') return;
  await flushing(async () => {
    const handle = await open(folder, 'r');
    await handle.sync().finally(() => handle.close());
  });
}
