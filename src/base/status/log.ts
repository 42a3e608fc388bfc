import { pino } from 'pino';
import { messageOf } from '../errors.js';
import { paint, printable } from '../text/terminal.js';
import type { LogEvent } from './log-events.js';

type Level = 'debug' | 'info' | 'warn' | 'error';

/** Programs tell lines apart by `event`. A message is for people, and its wording may change. */
type Fields = { event: LogEvent } & Record<string, unknown>;

export type Log = Record<Level, (fields: Fields, message: string) => void> & { level: string };

export interface LogEntry {
  level: Level;
  time: string;
  msg: string;
}

interface LogSettings {
  format: 'text' | 'json';
  level: Level;
}

const LEVEL_COLOURS = { debug: 'dim', info: 'green', warn: 'yellow', error: 'red' } as const;

function asText({ level, time, msg }: LogEntry): string {
  const clock = new Date(time).toTimeString().slice(0, 8);
  return `${paint('dim', clock)} ${paint(LEVEL_COLOURS[level], level.padEnd(5))} ${printable(msg)}\n`;
}

export function createLog(
  { format, level }: LogSettings,
  output: (line: string) => void,
  onProblem: (entry: LogEntry) => void,
): Log {
  const write = (line: string): void => {
    const entry = JSON.parse(line) as LogEntry;
    if (entry.level === 'warn' || entry.level === 'error') onProblem(entry);
    output(format === 'json' ? line : asText(entry));
  };
  const formatters = { level: (label: string) => ({ level: label }) };
  return pino({ level, base: undefined, timestamp: pino.stdTimeFunctions.isoTime, formatters }, { write });
}

export function silentLog(): Log {
  return pino({ level: 'silent' }, { write: () => undefined });
}

/** A `catch` handler for work that no client waits for, and that is tried again or can be done without. */
export const logFailure =
  (log: Log, what: string, fields?: Partial<Fields>) =>
  (error: unknown): undefined =>
    void log.debug({ event: 'background-failure', ...fields }, `${what}: ${messageOf(error)}`);

/** The same for the store's upkeep, whose failure the user should hear of. */
export const logStoreFailure =
  (log: Log, what: string, fields?: Partial<Fields>) =>
  (error: unknown): undefined =>
    void log.warn({ event: 'store-failure', ...fields }, `${what}: ${messageOf(error)}`);
