import { isUtf8 } from 'node:buffer';
import { readFileSync, statSync } from 'node:fs';
import { codeOf, messageOf, UsageError } from '../errors.js';

function encodingOf([first, second]: Buffer): string {
  if ((first === 0xff && second === 0xfe) || (first && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second)) return 'utf-16be';
  return 'utf-8';
}

/** Decodes text as editors save it: UTF-8 or UTF-16, with or without a BOM, with any line ends. */
export const decodeText = (bytes: Buffer): string =>
  new TextDecoder(encodingOf(bytes)).decode(bytes).replace(/\r\n?/g, '\n');

/** Reads a file through `decodeText`. */
export function readText(path: string, what: string, strict = true): string {
  let bytes: Buffer;
  try {
    bytes = readFileSync(path);
  } catch (error) {
    const cause = codeOf(error) === 'ENOENT' ? 'there is no such file' : messageOf(error);
    throw new UsageError(`cannot read ${what} ${path}: ${cause}`, { cause: error });
  }
  const text = decodeText(bytes);
  if (!strict) return text;
  // Bytes of a legacy code page do no harm in a comment. In a value they are refused, since we would have to guess
  // their meaning.
  const line = text.split('\n').findIndex((line) => /[\uFFFD\0]/.test(line.replace(/(^|\s)#.*/, '')));
  if (line >= 0) throw new UsageError(`${path}:${line + 1}: not UTF-8 or UTF-16 text; save it as UTF-8`);
  return text;
}

/** Rewrites a file in the encoding and with the line ends that it has. */
export function editedBytes(original: Buffer, edit: (text: string) => string): Buffer {
  const found = encodingOf(original);
  // A file in a legacy code page is read and written as Latin-1, which gives every byte back unchanged.
  const encoding = found !== 'utf-8' ? 'utf16le' : isUtf8(original) ? 'utf8' : 'latin1';
  const inOrder = (bytes: Buffer): Buffer => (found === 'utf-16be' ? Buffer.from(bytes).swap16() : bytes);
  const text = inOrder(original).toString(encoding);
  const mark = text.startsWith('\ufeff') ? '\ufeff' : '';
  const edited = edit(text.slice(mark.length).replace(/\r\n?/g, '\n'));
  return inOrder(
    Buffer.from(mark + (text.includes('\r\n') ? edited.replaceAll('\n', '\r\n') : edited), encoding),
  );
}

export function readTextIfPresent(path: string, what: string): string | undefined {
  try {
    return readText(path, what);
  } catch (error) {
    if (codeOf((error as Error).cause) === 'ENOENT') return undefined;
    throw error;
  }
}

/** A value that changes whenever the file does. Undefined if there is no such file. */
export function versionOf(path: string): string | undefined {
  const stats = statSync(path, { throwIfNoEntry: false });
  return stats && `${stats.ino}/${stats.size}/${stats.ctimeMs}`;
}

export function versionOfAny(paths: string[]): string {
  try {
    return paths.map(versionOf).join();
  } catch (error) {
    return messageOf(error);
  }
}
