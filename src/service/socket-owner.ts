import { execFile } from 'node:child_process';
import { readdir, readFile, readlink } from 'node:fs/promises';
import { promisify } from 'node:util';

async function ownerInProc(socket: string): Promise<number | undefined> {
  const rows = (await readFile('/proc/net/unix', 'utf8'))
    .split('\n')
    .filter((row) => row.endsWith(` ${socket}`));
  const links = rows.map((row) => `socket:[${row.trim().split(/\s+/)[6]}]`);
  for (const pid of (await readdir('/proc')).filter((name) => /^\d+$/.test(name))) {
    for (const descriptor of await readdir(`/proc/${pid}/fd`).catch(() => [])) {
      if (links.includes(await readlink(`/proc/${pid}/fd/${descriptor}`).catch(() => ''))) return Number(pid);
    }
  }
  return undefined;
}

/**
 * Finds the pid of the process that listens on a control socket and a port. It is needed for version 0.1, which
 * can't be asked to stop.
 */
export async function ownerOfSocket(socket: string, port: number): Promise<number | undefined> {
  if (process.platform === 'linux') return ownerInProc(socket);
  const output = async (program: string, ...args: string[]): Promise<string> =>
    (await promisify(execFile)(program, args).catch(() => ({ stdout: '' }))).stdout;
  const pid =
    process.platform === 'win32'
      ? new RegExp(`:${port} +\\S+:0 +\\S+ +(\\d+)`).exec(await output('netstat', '-ano'))?.[1]
      : await output('lsof', '-t', '--', socket);
  return Number.parseInt(pid ?? '') || undefined;
}
