import { stat } from 'node:fs/promises';
import { join } from 'node:path';
import type { Timeouts } from '../../../base/timeouts.js';
import { listFolder, onDisk, removeFile, unlessMissing } from '../disk/files.js';
import { isStaged } from '../disk/staged-blob.js';

async function removeAbandoned(scratch: string, age: number): Promise<void> {
  for (const path of (await listFolder(scratch)).map((name) => join(scratch, name))) {
    const stats = isStaged(path) ? undefined : await onDisk(() => stat(path)).catch(unlessMissing);
    if (stats && stats.mtimeMs < Date.now() - age) await removeFile(path);
  }
}

/**
 * Keeps removing the temporary files that nothing uses. They are left when the disk fails during a transfer, and so
 * refuses their removal too. Gives the function that stops it.
 */
export function removeAbandonedFiles(scratch: string, timeouts: Timeouts): () => void {
  let running: Promise<unknown> | undefined;
  const timer = setInterval(() => {
    running ??= removeAbandoned(scratch, timeouts.abandonedFile)
      // The disk may still be failing. The next round tries again.
      .catch(() => undefined)
      .finally(() => (running = undefined));
  }, timeouts.abandonedFileCheck).unref();
  return () => clearInterval(timer);
}
