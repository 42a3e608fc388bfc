import { UsageError } from '../../base/errors.js';
import { readText } from '../../base/text/text-file.js';

const BCRYPT = /^\$2[aby]\$(0[4-9]|1\d)\$[./A-Za-z0-9]{53}$/;

/** User names and their bcrypt hashes. */
export function readHtpasswd(path: string): Map<string, string> {
  const users = new Map<string, string>();
  for (const [index, line] of readText(path, 'the users file').split('\n').entries()) {
    if (/^\s*(#|$)/.test(line)) continue;
    const [name = '', hash = ''] = line.split(':').map((field) => field.trim());
    const problem = users.has(name)
      ? `${name} is listed twice`
      : (!name || !BCRYPT.test(hash)) && 'expected NAME:BCRYPT-HASH';
    if (problem)
      throw new UsageError(`${path}:${index + 1}: ${problem}; write entries with: htpasswd -B ${path} NAME`);
    users.set(name, hash);
  }
  return users;
}
