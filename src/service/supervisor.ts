// A program: `supervisor.js FOLDER`. Runs the proxy again whenever it ends, until `down` takes its record away.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, openSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { readRecord } from './record.js';

const PAUSE = { first: 500, longest: 30_000 };

const folder = process.argv[2] ?? '';
const record = readRecord(folder);
const isWanted = (): boolean => record !== undefined && readRecord(folder)?.id === record.id;

for (let pause = PAUSE.first; record && isWanted(); await sleep(pause)) {
  const {
    command: [program = '', ...args],
    env,
    logFile,
  } = record.service;
  const [started, log] = [Date.now(), openSync(logFile, 'a', 0o600)];
  const proxy = spawn(program, args, {
    cwd: folder,
    env: { ...process.env, ...env },
    stdio: ['ignore', log, log],
    windowsHide: true,
  });
  closeSync(log);
  await once(proxy, 'exit').catch(() => undefined);
  if (!isWanted()) break;
  pause = Date.now() - started > PAUSE.longest ? PAUSE.first : Math.min(PAUSE.longest, pause * 1.5);
}
