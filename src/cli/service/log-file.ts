import { createReadStream } from 'node:fs';
import { copyFile, stat, truncate } from 'node:fs/promises';
import { text } from 'node:stream/consumers';

const LARGEST = 10_000_000;
const CHECK_EVERY = 60_000;
const TAIL_BYTES = 200_000;

export const sizeOfLog = (path: string): Promise<number> =>
  stat(path).then(
    ({ size }) => size,
    () => 0,
  );

export async function readLog(path: string, start: number, end: number): Promise<string> {
  return end > start ? text(createReadStream(path, { start, end: end - 1 })) : '';
}

/** The last whole lines before `end`, which is the log's end unless given. */
export async function lastLines(path: string, count: number, end?: number): Promise<string[]> {
  const size = end ?? (await sizeOfLog(path));
  const start = Math.max(0, size - TAIL_BYTES);
  const lines = (await readLog(path, start, size)).replace(/\n$/, '').split('\n');
  return size === 0 ? [] : lines.slice(start > 0 ? 1 : 0).slice(-count);
}

/** The error with which the proxy ended, if that is the last line of the log after `start`. */
export async function causeOfExit(path: string, start = 0): Promise<string | undefined> {
  const size = await sizeOfLog(path);
  const end = await readLog(path, Math.max(start, size - TAIL_BYTES), size);
  return /(?:^|\n)autoregistry: ([^\r\n]*)\r?\n$/.exec(end)?.[1];
}

/** Rotates the log at 10 MB. The service manager holds the file open, so it is copied and emptied, not renamed. */
export function keepLogSmall(path: string): void {
  const rotate = async (): Promise<void> => {
    if ((await sizeOfLog(path)) < LARGEST) return;
    await copyFile(path, `${path}.1`);
    await truncate(path);
  };
  setInterval(() => void rotate().catch(() => undefined), CHECK_EVERY).unref();
}
