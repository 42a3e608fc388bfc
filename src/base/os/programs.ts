import { type ChildProcess, execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { accessSync, constants, statSync } from 'node:fs';
import { basename, delimiter, isAbsolute, join } from 'node:path';
import { promisify } from 'node:util';
import { orUndefined } from '../errors.js';

/** `mode` is one of fs's `constants`, such as `R_OK`. */
export const mayAccess = (path: string, mode: number): boolean =>
  orUndefined(() => (accessSync(path, mode), true)) ?? false;

const isProgram = (path: string): boolean =>
  mayAccess(path, constants.X_OK) && (orUndefined(() => statSync(path).isFile()) ?? false);

/** The PATH's folders. Relative ones are left out, so that no program is taken from the folder we happen to run in. */
export const foldersOf = (path = ''): string[] =>
  path
    .split(delimiter)
    .map((folder) => folder.replace(/^"(.*)"$/, '$1'))
    .filter((folder) => isAbsolute(folder));

/** Finds a program as the docker CLI does: on Windows, under any of the extensions in PATHEXT. */
export function findProgram(name: string, path = process.env.PATH): string | undefined {
  const extensions =
    process.platform === 'win32'
      ? (process.env.PATHEXT || '.COM;.EXE;.BAT;.CMD').split(';').filter(Boolean)
      : [''];
  return foldersOf(path)
    .flatMap((folder) => extensions.map((extension) => join(folder, name + extension)))
    .find(isProgram);
}

/** Finds one of the system's own programs, also where the PATH is that of cron or of a sandboxed shell. */
function systemProgram(name: string): string {
  const usual =
    process.platform === 'win32'
      ? [join(process.env.SystemRoot ?? 'C:\\Windows', 'System32')]
      : ['/usr/bin', '/bin', '/usr/sbin', '/sbin'];
  return findProgram(name) ?? findProgram(name, usual.join(delimiter)) ?? name;
}

/** Runs one of the system's programs, and gives its output. If it fails, the error has the command and its complaint. */
export async function runSystem(
  [name = '', ...args]: string[],
  { env, timeout = 60_000 }: { env?: NodeJS.ProcessEnv; timeout?: number } = {},
): Promise<string> {
  const options = { env: { ...process.env, ...env }, timeout, windowsHide: true };
  try {
    return (await promisify(execFile)(systemProgram(name), args, options)).stdout;
  } catch (cause) {
    const { stderr, message } = cause as Error & { stderr?: string };
    throw new Error(`${basename(name)} ${args.join(' ')} failed: ${stderr?.trim() || message}`, { cause });
  }
}

/** Starts a script with this Node, to run on after this process has ended. */
export async function startDetached(args: string[], cwd: string): Promise<ChildProcess> {
  const child = spawn(process.execPath, args, { cwd, detached: true, stdio: 'ignore', windowsHide: true });
  await once(child, 'spawn');
  child.unref();
  return child;
}

export const succeeds = (work: Promise<unknown>): Promise<boolean> =>
  work.then(
    () => true,
    () => false,
  );
