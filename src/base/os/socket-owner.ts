import { readdir, readFile, readlink } from 'node:fs/promises';
import { isIPv6 } from 'node:net';
import { runSystem } from './programs.js';

const outputOf = (...command: string[]): Promise<string> => runSystem(command).catch(() => '');

async function listenerInProc(socket: string): Promise<number | undefined> {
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

/** Finds the pid of the process that listens on a control socket and a port. */
export async function pidOfListener(socket: string, port: number): Promise<number | undefined> {
  if (process.platform === 'linux') return listenerInProc(socket);
  const pid =
    process.platform === 'win32'
      ? new RegExp(`:${port} +\\S+:0 +\\S+ +(\\d+)`).exec(await outputOf('netstat', '-ano'))?.[1]
      : await outputOf('lsof', '-t', '--', socket);
  return Number.parseInt(pid ?? '') || undefined;
}

/** The other end of a connection that was made to us. */
export interface Peer {
  address: string;
  ports?: { remote?: number; local?: number };
}

/** Who holds a socket. Only root sees the processes of other users. */
export interface SocketOwner {
  uid: number;
  cgroup?: string;
  process?: { name: string; pid: number };
}

/** Reads a row of `ss --extended --processes`, which leaves out a uid of 0. */
export function parseSocketOwner(row: string): SocketOwner | undefined {
  // A socket that its process has closed has no inode, and no owner.
  if (!/\sino:[1-9]/.test(row)) return undefined;
  const [, name, pid] = /\susers:\(\("([^"]*)",pid=(\d+)/.exec(row) ?? [];
  return {
    uid: Number(/\suid:(\d+)/.exec(row)?.[1] ?? 0),
    cgroup: /\scgroup:(\S+)/.exec(row)?.[1],
    process: name === undefined ? undefined : { name, pid: Number(pid) },
  };
}

/**
 * Asks Linux who has the other end of one of our connections. Undefined if it comes from another machine, a VM
 * or a container's network, and on other systems.
 */
export async function ownerOfConnection({ address, ports }: Peer): Promise<SocketOwner | undefined> {
  if (process.platform !== 'linux' || !ports) return undefined;
  const source = `${isIPv6(address) ? `[${address}]` : address}:${ports.remote}`;
  const filter = ['src', source, 'dport', '=', `:${ports.local}`];
  const rows = (await outputOf('ss', '-Htnpe', 'state', 'established', ...filter)).trim().split('\n');
  return rows.length === 1 ? parseSocketOwner(rows[0]!) : undefined;
}
