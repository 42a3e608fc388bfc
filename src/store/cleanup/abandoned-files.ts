import { stat } from 'node:fs/promises';
import { join } from 'node:path';
import { listFolder, onDisk, removeFile, unlessMissing } from '../disk/files.js';
import { isStaged } from '../disk/staged-blob.js';

const LOOK_EVERY = 10_000;
/** A younger file may be the draft of a record that is being written. */
const ABANDONED_AFTER = 45_000;

async function removeAbandoned(scratch: string): Promise<void> {
  for (const path of (await listFolder(scratch)).map((name) => join(scratch, name))) {
    const stats = isStaged(path) ? undefined : await onDisk(() => stat(path)).catch(unlessMissing);
    if (stats && stats.mtimeMs < Date.now() - ABANDONED_AFTER) await removeFile(path);
  }
}

/**
 * Keeps removing the temporary files that nothing uses. They are left when the disk fails during a transfer, and so
 * refuses their removal too. Gives the function that stops it.
 */
export function removeAbandonedFiles(scratch: string): () => void {
  let running: Promise<unknown> | undefined;
  const timer = setInterval(() => {
    running ??= removeAbandoned(scratch)
      // The disk may still be failing. The next round tries again.
      .catch(() => undefined)
      .finally(() => (running = undefined));
  }, LOOK_EVERY).unref();
  return () => clearInterval(timer);
}
