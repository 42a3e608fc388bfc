import { createInterface } from 'node:readline/promises';
import { Writable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { UsageError } from '../../../base/errors.js';
import { decodeText } from '../../../base/text/text-file.js';

/** Asks on the terminal. With `isSecret`, what is typed is not shown. */
export async function prompt(question: string, isSecret = false): Promise<string> {
  const output = isSecret ? new Writable({ write: (_, __, done) => done() }) : process.stderr;
  const reader = createInterface({ input: process.stdin, output, terminal: true });
  const cancelled = new AbortController();
  reader.on('SIGINT', () => reader.close()).on('close', () => cancelled.abort());
  if (isSecret) process.stderr.write(question);
  try {
    return await reader.question(question, { signal: cancelled.signal });
  } catch (cause) {
    throw new Error('cancelled', { cause });
  } finally {
    reader.close();
    if (isSecret) process.stderr.write('\n');
  }
}

export async function readPassword(fromStdin: boolean | undefined, question: string): Promise<string> {
  if (!fromStdin && !process.stdin.isTTY)
    throw new UsageError('there is no terminal to ask for the password on; use --password-stdin');
  const password = fromStdin
    ? decodeText(await buffer(process.stdin)).replace(/\n$/, '')
    : await prompt(question, true);
  if (!password) throw new UsageError('the password is empty');
  return password;
}
