import { readFileSync, statSync } from 'node:fs';
import { codeOf, messageOf } from '../async/failure.js';
import { UsageError } from './errors.js';

function encodingOf([first, second]: Buffer): string {
  if ((first === 0xff && second === 0xfe) || (first && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second)) return 'utf-16be';
  return 'utf-8';
}

/** Reads a file as editors save it: UTF-8 or UTF-16, with or without a BOM, with any line ends. */
export function readText(path: string, what: string): string {
  let bytes: Buffer;
  try {
    bytes = readFileSync(path);
  } catch (error) {
    const cause = codeOf(error) === 'ENOENT' ? 'there is no such file' : messageOf(error);
    throw new UsageError(`cannot read ${what} ${path}: ${cause}`, { cause: error });
  }
  const text = new TextDecoder(encodingOf(bytes)).decode(bytes).replace(/\r\n?/g, '\n');
  // A legacy code page does no harm in a comment; anywhere else we would have to guess.
  const line = text.split('\n').findIndex((line) => /[\uFFFD\0]/.test(line.replace(/(^|\s)#.*/, '')));
  if (line >= 0) throw new UsageError(`${path}:${line + 1}: not UTF-8 or UTF-16 text; save it as UTF-8`);
  return text;
}

export function readTextIfPresent(path: string, what: string): string | undefined {
  try {
    return readText(path, what);
  } catch (error) {
    if (codeOf((error as Error).cause) === 'ENOENT') return undefined;
    throw error;
  }
}

/** Changes whenever the file does. */
export function versionOf(path: string): string | undefined {
  const stats = statSync(path, { throwIfNoEntry: false });
  return stats && `${stats.ino}/${stats.size}/${stats.ctimeMs}`;
}
