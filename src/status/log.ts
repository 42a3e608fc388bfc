import { type Logger, pino } from 'pino';
import { paint, printable } from '../text/terminal.js';

export type Log = Logger;

export interface LogEntry {
  level: 'debug' | 'info' | 'warn' | 'error';
  time: string;
  msg: string;
}

interface LogSettings {
  format: 'text' | 'json';
  level: LogEntry['level'];
}

const LEVEL_COLOURS = { debug: 'dim', info: 'green', warn: 'yellow', error: 'red' } as const;

function asText({ level, time, msg }: LogEntry): string {
  const clock = new Date(time).toTimeString().slice(0, 8);
  return `${paint('dim', clock)} ${paint(LEVEL_COLOURS[level], level.padEnd(5))} ${printable(msg)}\n`;
}

export function createLog({ format, level }: LogSettings, onProblem: (entry: LogEntry) => void): Log {
  const write = (line: string): void => {
    const entry = JSON.parse(line) as LogEntry;
    if (entry.level === 'warn' || entry.level === 'error') onProblem(entry);
    process.stdout.write(format === 'json' ? line : asText(entry));
  };
  const formatters = { level: (label: string) => ({ level: label }) };
  return pino({ level, base: undefined, timestamp: pino.stdTimeFunctions.isoTime, formatters }, { write });
}

export function silentLog(): Log {
  return pino({ level: 'silent' }, { write: () => undefined });
}
