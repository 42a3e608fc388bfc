// A program: `supervisor.js FOLDER`. It runs the proxy again whenever that ends, on a system with no service manager.
import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, existsSync, openSync, readFileSync, watch } from 'node:fs';
import { createServer } from 'node:net';
import { dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { lockFolder } from '../../app/control/folder-lock.js';
import { findRunning } from './holder.js';
import { parseServiceFile, serviceFileIn, supervisorLockIn } from './managers/supervisor-files.js';

const PAUSE = { first: 500, longest: 30_000 };

const folder = process.argv[2] ?? '';
const {
  command,
  env,
  logFile,
  stopSeconds = 35,
} = parseServiceFile(readFileSync(serviceFileIn(folder), 'utf8'))!.service;
const stopped = new AbortController();
const stop = (): void => stopped.abort();

function startProxy(): ChildProcess {
  const [program = '', ...args] = command;
  const log = openSync(logFile, 'a', 0o600);
  // On Windows the program is Node itself. If that was removed, the login script has found this one.
  const proxy = spawn(existsSync(program) ? program : process.execPath, args, {
    cwd: folder,
    env: { ...process.env, ...env },
    stdio: ['ignore', log, log],
    windowsHide: true,
  });
  closeSync(log);
  return proxy;
}

async function stopProxy(proxy: ChildProcess): Promise<void> {
  setTimeout(() => proxy.kill('SIGKILL'), stopSeconds * 1000).unref();
  // On Windows a signal would end it at once, so it is asked.
  const running = process.platform === 'win32' ? await findRunning(dirname(folder)) : undefined;
  if (running && running.about.pid === proxy.pid) await running.operations.stop().catch(() => proxy.kill());
  else proxy.kill();
}

const control = createServer((socket) => socket.on('data', stop).on('error', () => undefined));
await lockFolder(supervisorLockIn(folder), control);
for (const signal of ['SIGTERM', 'SIGINT']) process.on(signal, stop);
try {
  // Once the data folder is deleted no command can find this supervisor, so it ends by itself.
  watch(folder, () => existsSync(serviceFileIn(folder)) || stop()).on('error', stop);
} catch {
  // The system has run out of watches. The supervisor does its job without.
}

for (let pause = PAUSE.first; !stopped.signal.aborted;) {
  const [started, proxy] = [Date.now(), startProxy()];
  const onStop = (): void => void stopProxy(proxy);
  stopped.signal.addEventListener('abort', onStop);
  await once(proxy, 'exit').catch(() => undefined);
  stopped.signal.removeEventListener('abort', onStop);
  pause = Date.now() - started > PAUSE.longest ? PAUSE.first : Math.min(PAUSE.longest, pause * 1.5);
  await sleep(pause, undefined, { signal: stopped.signal }).catch(() => undefined);
}
control.close();
process.exit();
