import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { packageFile } from '../../package-files.js';
import { type Ca, copyCa, openCa, rotateCa, setCaAside } from './ca-files.js';

// `npm start` keeps its CA in the clone, and all other commands keep theirs in the data folder.
// Clusters trust one CA, so whichever of the two folders is empty gets the other's.

const CLONE_FOLDER = packageFile('../certs');

const hasCa = (folder: string): boolean =>
  ['ca.key', 'ca.crt', 'ca.pending'].some((name) => existsSync(join(folder, name)));
const certificateIn = (folder: string): string | undefined =>
  existsSync(join(folder, 'ca.crt')) ? readFileSync(join(folder, 'ca.crt'), 'utf8') : undefined;

export const haveSameCa = (one: string, other: string): boolean =>
  certificateIn(one) === certificateIn(other);

/** The other of the two folders. Nothing, for a folder that the user chose. */
function twinOf(folder: string, dataDir: string): string | undefined {
  const usual = join(dataDir, 'certs');
  return folder === CLONE_FOLDER ? usual : folder === usual ? CLONE_FOLDER : undefined;
}

/** The other folder, if it has a CA and that is a different one. */
export function otherCaFolder(folder: string, dataDir: string): string | undefined {
  const twin = twinOf(folder, dataDir);
  const [ours, theirs] = [certificateIn(folder), twin && certificateIn(twin)];
  return ours && theirs && ours !== theirs ? twin : undefined;
}

/** If `folder` has no CA, gives it the other folder's. */
export async function shareCa(folder: string, dataDir: string): Promise<void> {
  const twin = twinOf(folder, dataDir);
  // A CA that can't be read or copied is no reason not to start.
  if (twin && !hasCa(folder) && hasCa(twin)) await copyCa(twin, folder).catch(() => undefined);
}

export async function openSharedCa(folder: string, dataDir: string, onlyFor?: string[]): Promise<Ca> {
  const twin = twinOf(folder, dataDir);
  await shareCa(folder, dataDir);
  const ca = await openCa(folder, onlyFor);
  // The clone's CA is copied to the data folder now, because an installed `autoregistry` could not find the clone
  // later.
  if (twin && folder === CLONE_FOLDER && !hasCa(twin)) await copyCa(folder, twin).catch(() => undefined);
  return ca;
}

/** Replaces the CA in both folders if they shared it. Otherwise the old one could later be copied back. */
export async function rotateSharedCa(
  folder: string,
  dataDir: string,
  onlyFor?: string[],
): ReturnType<typeof rotateCa> {
  const twin = twinOf(folder, dataDir);
  const wasShared = twin && certificateIn(folder) && certificateIn(twin) === certificateIn(folder);
  const rotated = await rotateCa(folder, onlyFor);
  if (wasShared) await setCaAside(twin).then(() => copyCa(folder, twin));
  return rotated;
}
