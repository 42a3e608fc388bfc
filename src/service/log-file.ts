import { createReadStream } from 'node:fs';
import { copyFile, stat, truncate } from 'node:fs/promises';
import { text } from 'node:stream/consumers';

const LARGEST = 10_000_000;
const CHECK_EVERY = 60_000;

export const sizeOfLog = (path: string): Promise<number> =>
  stat(path).then(
    ({ size }) => size,
    () => 0,
  );

export async function readLog(path: string, start: number, end: number): Promise<string> {
  return end > start ? text(createReadStream(path, { start, end: end - 1 })) : '';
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
