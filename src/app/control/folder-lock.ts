import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { realpathSync } from 'node:fs';
import { lstat, mkdir, rm } from 'node:fs/promises';
import { connect, type Server } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { codeOf, failWith } from '../../base/errors.js';
import { hashName } from '../../base/oci/digest.js';
import { listFolder, unlessMissing } from '../../content/store/disk/files.js';

// The lock on a data folder is a listening socket. Unlike a pid file it ends with its process,
// whatever kills it, and means the same in every container that shares the folder.

/** macOS allows 104 bytes in a socket's path. */
const LONGEST_FOLDER = 85;
const ATTEMPTS = 4;
const SURELY_DEAD_AFTER = 60_000;

export class FolderInUse extends Error {
  constructor(dataDir: string) {
    super(`another autoregistry is using ${dataDir}; stop it, or choose another --data-dir`);
  }
}

const pipeOf = (dataDir: string): string => `\\\\.\\pipe\\autoregistry-${hashName(dataDir.toLowerCase())}`;

/**
 * The folders that may hold the socket. The later ones are for a data folder whose path is too long, or whose file
 * system has no sockets. /tmp comes before TMPDIR, which differs between shells and the service.
 */
function socketFolders(dataDir: string): string[] {
  const name = `autoregistry-${hashName(realpathSync(dataDir)).slice(0, 12)}`;
  const folders = new Set([join(dataDir, 'run'), join('/tmp', name), join(tmpdir(), name)]);
  return [...folders].filter((folder) => Buffer.byteLength(folder) <= LONGEST_FOLDER);
}

export async function isListening(path: string): Promise<boolean> {
  const socket = connect(path);
  try {
    await once(socket, 'connect');
    return true;
  } catch (error) {
    return !['ECONNREFUSED', 'ENOENT', 'ENOTSOCK'].includes(codeOf(error) ?? '');
  } finally {
    socket.destroy();
  }
}

async function isOurs(folder: string, dataDir: string): Promise<boolean> {
  if (folder.startsWith(dataDir)) return true;
  return (await lstat(folder).catch(unlessMissing))?.uid === process.getuid?.();
}

/** A new socket refuses connections too, between its creation and its process's `listen`. That one must stay. */
async function removeIfOld(path: string): Promise<void> {
  if ((await lstat(path)).mtimeMs < Date.now() - SURELY_DEAD_AFTER) await rm(path);
}

/**
 * The path of the socket of the process that holds the folder, if one does. It removes the sockets of dead
 * processes.
 */
export async function findHolder(dataDir: string, except?: string): Promise<string | undefined> {
  if (process.platform === 'win32') return (await isListening(pipeOf(dataDir))) ? pipeOf(dataDir) : undefined;
  if (!(await lstat(dataDir).catch(unlessMissing))) return undefined;
  for (const folder of socketFolders(dataDir)) {
    if (!(await isOurs(folder, dataDir))) continue;
    for (const name of await listFolder(folder)) {
      const path = join(folder, name);
      if (path === except || !name.endsWith('.sock')) continue;
      if (await isListening(path)) return path;
      // In a read-only folder this fails, which is harmless: a dead socket locks nothing.
      await removeIfOld(path).catch(() => undefined);
    }
  }
  return undefined;
}

async function listenIn(dataDir: string, server: Server): Promise<string> {
  let failure: unknown = new Error('its path is too long for a socket');
  for (const folder of socketFolders(dataDir)) {
    const path = join(folder, `${randomBytes(4).toString('hex')}.sock`);
    try {
      await mkdir(folder, { recursive: true, mode: 0o700 });
      if (!(await isOurs(folder, dataDir))) continue;
      await once(server.listen(path), 'listening');
      return path;
    } catch (error) {
      if (codeOf(error) === 'EACCES' && folder.startsWith(dataDir)) throw error;
      failure = error;
    }
  }
  throw failure;
}

async function tryLock(dataDir: string, server: Server): Promise<boolean> {
  await mkdir(dataDir, { recursive: true, mode: 0o700 });
  if (process.platform === 'win32') {
    if (await findHolder(dataDir)) return false;
    await once(server.listen(pipeOf(dataDir)), 'listening');
    return true;
  }
  // Listen first and look second: of two processes that start together, at least one sees the other.
  const own = await listenIn(dataDir, server);
  if (!(await findHolder(dataDir, own))) return true;
  await new Promise((closed) => server.close(closed));
  return false;
}

/** Takes the data folder for as long as the server listens. */
export async function lockFolder(dataDir: string, server: Server): Promise<void> {
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    const locked = await tryLock(dataDir, server).catch(
      failWith(`cannot use the data folder ${dataDir}`, 'choose another with --data-dir'),
    );
    if (locked) return;
    await setTimeout(20 + Math.random() * 100);
  }
  throw new FolderInUse(dataDir);
}
