// Reads the end of a crashed container's log.
import { hasStatus, type KubernetesApi, objectPath, withQuery } from './api.js';
import type { Metadata } from './objects.js';

const LOG_LINES = 10;
const LONGEST_LINE = 500;
const MOST_BYTES = 256 * 1024;
/** A pod's status gives times in whole seconds, and notes a start a little late. */
const TIME_SLACK = 1000;

/** One run of a container, as the pod's status showed it. Times are by the node's clock, like those in its log. */
export interface EndedRun {
  started: number;
  finished: number;
  /** Another run had begun, so the kubelet calls this one the previous. */
  isPrevious: boolean;
}

interface LogLine {
  time: number;
  text: string;
}

/**
 * The kubelet sends status 200 before it opens a log, so its errors come as text in the body. Only the container's
 * own lines have a timestamp. Undefined if there is nothing but such an error.
 */
export function parseLog(body: string): LogLine[] | undefined {
  const lines = body.split(/\r?\n/).flatMap((line) => {
    const [, time, text = ''] = /^(\d{4}-\d\d-\d\dT[\d:.]+(?:Z|[+-]\d\d:\d\d)) (.*)$/s.exec(line) ?? [];
    return time ? [{ time: Date.parse(time), text: text.slice(0, LONGEST_LINE) }] : [];
  });
  return lines.length === 0 && body.trim() ? undefined : lines;
}

/**
 * The kubelet can only be asked for a container's present run or its previous one, and in a crash loop it may have
 * moved on since the status was read. So the lines' times decide which of the two is `run`. If that log is gone, the
 * present run's is given.
 */
export async function lastLogLines(
  api: KubernetesApi,
  pod: Metadata,
  container: string,
  run: EndedRun,
): Promise<string[]> {
  const query = { container, timestamps: 'true', tailLines: `${LOG_LINES}`, limitBytes: `${MOST_BYTES}` };
  const read = (previous: boolean): Promise<LogLine[] | undefined> =>
    api.get(withQuery(`${objectPath('Pod', pod)}/log`, { ...query, previous: `${previous}` })).then(parseLog);
  const isInRun = ({ time }: LogLine): boolean =>
    time >= run.started - TIME_SLACK && time <= run.finished + TIME_SLACK;

  // The present run is read last in any case. The end of it is what removes the previous log, so only then is it whole.
  let lines: LogLine[] | undefined;
  for (const previous of run.isPrevious ? [true, false] : [false, true, false]) {
    lines = await read(previous).catch((error: unknown) => {
      // An account that may not read this run's log may not read the other's.
      if (hasStatus(error, 401, 403)) throw error;
      return undefined;
    });
    if (lines?.some(isInRun)) break;
  }
  if (!lines) throw new Error(`the log of container ${container} in pod ${pod.name} can't be read now`);
  return textOf(lines);
}

function textOf(lines: LogLine[]): string[] {
  const texts = lines.map(({ text }) => text.trimEnd());
  while (texts.at(-1) === '') texts.pop();
  return texts;
}
