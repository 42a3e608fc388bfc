import { randomUUID } from 'node:crypto';
import { mkdirSync, renameSync } from 'node:fs';
import { mkdir, open, readdir, rm, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { codeOf } from '../async/failure.js';

export function unlessMissing(error: unknown): undefined {
  if (codeOf(error) === 'ENOENT' || codeOf(error) === 'ENOTDIR') return undefined;
  throw error;
}

export async function namesIn(folder: string): Promise<string[]> {
  return (await readdir(folder).catch(unlessMissing)) ?? [];
}

/** Synchronous, so that a caller can update what it remembers of the file in the same step. */
export function moveIntoPlace(from: string, to: string): void {
  mkdirSync(dirname(to), { recursive: true });
  renameSync(from, to);
}

/** Writes a file in the scratch folder, hands its path to `place`, and leaves nothing behind. */
export async function withDraft(
  scratch: string,
  text: string,
  durable: boolean,
  place: (draft: string) => void,
): Promise<void> {
  await mkdir(scratch, { recursive: true });
  const draft = join(scratch, randomUUID());
  try {
    await writeFile(draft, text, { mode: 0o600, flush: durable });
    place(draft);
  } catch (error) {
    await rm(draft, { force: true });
    throw error;
  }
}

/** Makes a rename durable. Windows can't open a folder, and journals renames anyway. */
export async function flushFolder(folder: string): Promise<void> {
  if (process.platform === 'win32') return;
  const handle = await open(folder, 'r');
  await handle.sync().finally(() => handle.close());
}
