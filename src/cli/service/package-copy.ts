import { createHash } from 'node:crypto';
import { constants, existsSync, readdirSync, readFileSync, realpathSync, statSync } from 'node:fs';
import { chmod, copyFile, mkdir, readdir, rm, stat } from 'node:fs/promises';
import { dirname, join, sep } from 'node:path';
import pLimit from 'p-limit';
import { allEnded } from '../../base/async/all-ended.js';
import { listFolder } from '../../content/store/disk/files.js';
import { packageFile } from '../../package-files.js';

// The service runs its own copy of this package. The original may be rebuilt, moved or removed at any time: a version
// manager, for one, deletes the global packages along with their Node.

const ROOT = dirname(packageFile('../package.json'));
const PREFIX = 'package-';
const NOT_NEEDED = /^node_modules$|^\.git$|\.(map|[cm]?ts)$|^(readme|changelog|history)\b.*\.md$/i;

export const LAUNCHER = join('dist', 'service', 'launch.sh');

type Manifest = Partial<Record<'dependencies' | 'optionalDependencies', Record<string, string>>>;

const manifestIn = (folder: string): string => readFileSync(join(folder, 'package.json'), 'utf8');

/** Where Node looks for a package that is imported from `folder`, nearest first. */
function placesFor(name: string, folder: string): string[] {
  const here = join(folder, 'node_modules', name);
  return dirname(folder) === folder ? [here] : [here, ...placesFor(name, dirname(folder))];
}

/**
 * Maps each folder of the copy to the installed package that goes there. npm, pnpm and a clone each lay packages out
 * in their own way, so they are placed anew: at the top, unless another version is in the way.
 */
function layout(): Map<string, string> {
  const sources = new Map([['.', ROOT]]);
  for (const [target, source] of sources) {
    const { dependencies, optionalDependencies } = JSON.parse(manifestIn(source)) as Manifest;
    for (const name of Object.keys({ ...dependencies, ...optionalDependencies })) {
      const found = placesFor(name, source).find((place) => existsSync(join(place, 'package.json')));
      if (!found) continue;
      const places = placesFor(name, target);
      const nearest = places.map((place) => sources.get(place)).find(Boolean);
      if (nearest !== realpathSync(found)) sources.set(places.at(nearest ? 0 : -1)!, realpathSync(found));
    }
  }
  return sources;
}

/** The name of this package's copy. It changes with the code, also where the version number stays the same. */
export function nameOfCopy(): string {
  const hash = createHash('sha256');
  for (const source of layout().values()) hash.update(manifestIn(source));
  for (const name of readdirSync(join(ROOT, 'dist'), { recursive: true, encoding: 'utf8' }).sort()) {
    const path = join(ROOT, 'dist', name);
    if (!NOT_NEEDED.test(name) && statSync(path).isFile()) hash.update(name).update(readFileSync(path));
  }
  return PREFIX + hash.digest('hex').slice(0, 12);
}

export const usesCopy = (command: string[], name: string): boolean =>
  command.some((word) => word.includes(`${sep}${name}${sep}`));

async function copyFolder(from: string, to: string): Promise<void> {
  await mkdir(to, { recursive: true });
  for (const entry of await readdir(from, { withFileTypes: true })) {
    if (NOT_NEEDED.test(entry.name)) continue;
    const [source, target] = [join(from, entry.name), join(to, entry.name)];
    if ((entry.isSymbolicLink() ? await stat(source) : entry).isDirectory()) await copyFolder(source, target);
    else await copyFile(source, target, constants.COPYFILE_FICLONE);
  }
}

/** package.json is copied last, so a copy that has it is whole. */
export const isWhole = (copy: string): boolean => existsSync(join(copy, 'package.json'));

export const removeCopy = async (copy: string): Promise<void> => {
  await rm(join(copy, 'package.json'), { force: true });
  await rm(copy, { recursive: true, force: true, maxRetries: 5 });
};

export async function copyPackage(copy: string): Promise<void> {
  await removeCopy(copy);
  const folders = new Map([...layout()].slice(1));
  for (const own of ['dist', 'scripts']) if (existsSync(join(ROOT, own))) folders.set(own, join(ROOT, own));
  const limit = pLimit(8);
  const copies = [...folders].map(([target, source]) => limit(copyFolder, source, join(copy, target)));
  // All have ended before a failure is thrown, so that none goes on writing into a copy that is being removed.
  await allEnded(copies);
  await chmod(join(copy, LAUNCHER), 0o755);
  await copyFile(join(ROOT, 'package.json'), join(copy, 'package.json'));
}

/** Removes the copies in `folder` that none of these commands runs. */
export async function removeUnusedCopies(folder: string, commands: string[][]): Promise<void> {
  for (const name of await listFolder(folder))
    if (name.startsWith(PREFIX) && !usesCopy(commands.flat(), name)) await removeCopy(join(folder, name));
}
