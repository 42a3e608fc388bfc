import { randomUUID } from 'node:crypto';
import { existsSync } from 'node:fs';
import { mkdir, rm, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { LATE, within } from '../async/deadline.js';
import type { ProxyDescription } from '../control/description.js';
import { findHolder } from '../control/folder-lock.js';
import { remoteOperations } from '../control/socket.js';
import type { Settings } from '../settings/settings.js';
import { haveSameCa } from '../tls/shared-ca.js';
import { VERSION } from '../version.js';
import { defineService, type Service, serviceFolder } from './definition.js';
import { readLog, sizeOfLog } from './log-file.js';
import { findManager, type ManagerName, MANAGERS } from './managers.js';
import { readRecord, recordPath, type ServiceRecord } from './record.js';
import { ownerOfSocket } from './socket-owner.js';

export interface UpResult {
  /** `running`: it was up as wanted. `newer`: a later version runs, and is left alone. */
  change: 'started' | 'replaced' | 'running' | 'newer';
  manager?: ManagerName;
  proxy: ProxyDescription;
}

const START_PATIENCE = 60_000;
const POLL = 50;

const aboutHolder = (socket?: string): Promise<ProxyDescription | undefined> =>
  socket
    ? remoteOperations(socket)
        .about()
        .catch(() => undefined)
    : Promise.resolve(undefined);

const isNewer = (version = '0'): boolean => version.localeCompare(VERSION, 'en', { numeric: true }) > 0;

/** Asks whichever proxy holds the data folder to stop, and waits until it has. */
async function stopHolder({ dataDir, drainSeconds }: Settings): Promise<void> {
  const socket = await findHolder(dataDir);
  if (!socket) return;
  const about = await aboutHolder(socket);
  const pid = about?.pid ?? (await ownerOfSocket(socket, about?.port ?? 0));
  if (about?.pid)
    await remoteOperations(socket)
      .stop()
      .catch(() => undefined);
  // Version 0.1 has no `stop`, so it gets a signal. A holder that does not answer is a command or a starting proxy,
  // and is only waited for.
  else if (about && pid) process.kill(pid, 'SIGTERM');
  for (
    const end = Date.now() + (drainSeconds + 15) * 1000;
    (await findHolder(dataDir)) === socket;
    await sleep(POLL)
  ) {
    if (Date.now() > end)
      throw new Error(`the running proxy${pid ? ` (pid ${pid})` : ''} does not stop; end it, and try again`);
  }
}

/** Removes the service and stops the proxy. Gives false if there was neither. */
export async function takeDown(settings: Settings): Promise<boolean> {
  const folder = serviceFolder(settings);
  const [record, wasRunning] = [readRecord(folder), await findHolder(settings.dataDir)];
  await rm(recordPath(folder), { force: true });
  if (record) await MANAGERS[record.manager].stop(record.service);
  await stopHolder(settings);
  return Boolean(record ?? wasRunning);
}

async function waitUntilUp(
  { dataDir }: Settings,
  logFile: string,
  logStart: number,
): Promise<ProxyDescription> {
  for (const end = Date.now() + START_PATIENCE; Date.now() < end; await sleep(POLL)) {
    const about = await within(1000, aboutHolder(await findHolder(dataDir)));
    if (about && about !== LATE) return about;
    const [, cause] =
      /^autoregistry: (.*)\n/m.exec(await readLog(logFile, logStart, await sizeOfLog(logFile))) ?? [];
    // A second `up` may have started its proxy first. That one will answer soon, so this error is ignored.
    if (cause && !cause.startsWith('another autoregistry is using'))
      throw new Error(`the proxy did not start: ${cause}`);
  }
  throw new Error(`the proxy did not answer in ${START_PATIENCE / 1000} s; see: autoregistry logs`);
}

async function install(
  settings: Settings,
  service: Service,
  manager: ManagerName,
): Promise<ProxyDescription> {
  const record: ServiceRecord = { id: randomUUID(), manager, service };
  await mkdir(service.folder, { recursive: true, mode: 0o700 });
  await writeFile(recordPath(service.folder), JSON.stringify(record, undefined, 2), { mode: 0o600 });
  const logStart = await sizeOfLog(service.logFile);
  try {
    await MANAGERS[manager].start(service);
    return await waitUntilUp(settings, service.logFile, logStart);
  } catch (error) {
    // The service is removed, or it would go on restarting without the user knowing.
    await takeDown(settings);
    throw error;
  }
}

export async function bringUp(settings: Settings): Promise<UpResult> {
  const running = await aboutHolder(await findHolder(settings.dataDir));
  if (running && isNewer(running.version)) return { change: 'newer', proxy: running };
  const record = readRecord(serviceFolder(settings));
  // Clusters trust the CA that is in use, so it stays unless the settings name a folder.
  const usual = join(settings.dataDir, 'certs');
  const inUse = running ? dirname(running.caPath) : record?.service.certsDir;
  const keepsCa = inUse && settings.certsDir === usual && !haveSameCa(inUse, usual) && existsSync(inUse);
  const service = defineService(settings, keepsCa ? inUse : undefined);
  const manager = await findManager();
  const isAsWanted =
    running?.version === VERSION &&
    running.inBackground &&
    record?.manager === manager &&
    isDeepStrictEqual(record.service, service);
  if (isAsWanted) return { change: 'running', manager, proxy: running };
  await takeDown(settings);
  try {
    const proxy = await install(settings, service, manager);
    return { change: running ? 'replaced' : 'started', manager, proxy };
  } catch (error) {
    // The old service is put back, since clusters can't pull without a proxy.
    if (running && record) await install(settings, record.service, record.manager).catch(() => undefined);
    throw error;
  }
}
