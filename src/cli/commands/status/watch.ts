import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../../../base/errors.js';
import { shorten } from '../../../base/oci/reference.js';
import type { Settings } from '../../../base/settings/settings.js';
import { describeNodes, workloadName } from '../../../base/status/workloads.js';
import { printable } from '../../../base/text/terminal.js';
import { print, type Reporting } from '../output.js';
import { logLines, stateLine } from './cluster-lines.js';
import { readStatus, type StatusReport } from './status.js';

/** The proxy answers from memory, so this costs the daemon and the clusters nothing. */
const ASK_EVERY = 300;
const CLEAR_SCREEN = '\x1b[H\x1b[J';

type View = (report: StatusReport) => void;

/**
 * The report as lines by subject, so that two reports can be compared. A crashing workload has its log after its
 * line.
 */
function factsIn({ value, text }: StatusReport): Map<string, string[]> {
  if (!value.running) return new Map([['proxy', [text]]]);
  const facts = new Map([
    ['proxy', [`${value.version} is running`]],
    ['daemon', [value.daemon?.text ?? 'unknown']],
  ]);
  for (const cluster of value.clusters) {
    facts.set(cluster.name, [describeNodes(cluster)]);
    for (const workload of cluster.workloads)
      facts.set(`${cluster.name} ${workloadName(workload)} ${shorten(workload.image)}`, [
        stateLine(workload),
        ...logLines(workload),
      ]);
  }
  return facts;
}

function lineForEachChange(): View {
  let before = new Map<string, string[]>();
  return (report) => {
    const facts = factsIn(report);
    const clock = new Date().toTimeString().slice(0, 8);
    for (const [subject, [line, ...log]] of facts)
      if (before.get(subject)?.[0] !== line || (log.length > 0 && before.get(subject)?.length === 1))
        print([printable(`${clock} ${subject}: ${line}`), ...log].join('\n'));
    // While the proxy or a cluster does not answer, its workloads are unknown, and must not be reported as gone.
    const isComplete = report.value.running && report.value.clusters.every(({ problem }) => !problem);
    for (const subject of isComplete ? before.keys() : [])
      if (!facts.has(subject)) print(printable(`${clock} ${subject}: no longer listed`));
    before = facts;
  };
}

function whenChanged(render: (report: StatusReport) => string): View {
  let before: string | undefined;
  return (report) => {
    const text = render(report);
    if (text !== before) process.stdout.write((before = text));
  };
}

/** Cuts the report to the terminal's height. The most urgent workloads come first, so it is the end that is cut. */
function screenful({ text }: StatusReport): string {
  const { rows = 0, columns = 0 } = process.stdout;
  const lines = text.split('\n');
  let room = (rows || Infinity) - 2;
  const shown = lines.filter((line) => (room -= Math.ceil(line.length / (columns || Infinity)) || 1) >= 0);
  const rest = lines.length > shown.length ? [`and ${lines.length - shown.length} more lines`] : [];
  return `${CLEAR_SCREEN}${[...shown, ...rest].join('\n')}\n`;
}

function viewFor({ json }: Reporting): View {
  if (json) return whenChanged(({ value }) => `${JSON.stringify(value)}\n`);
  return process.stdout.isTTY && process.env.TERM !== 'dumb' ? whenChanged(screenful) : lineForEachChange();
}

/** Runs until it is interrupted or its reader has gone, also across restarts of the proxy. */
export async function watchStatus(settings: Settings, options: Reporting): Promise<void> {
  const show = viewFor(options);
  let hasReader = true;
  process.stdout.once('error', () => (hasReader = false));
  const unanswered = (error: unknown): StatusReport => ({
    value: { running: false },
    text: printable(messageOf(error)),
  });
  for (let ask: 'clusters' | 'glance' = 'clusters'; hasReader; ask = 'glance') {
    const report = await readStatus(settings, ask).catch(unanswered);
    show(report);
    // While the proxy is down, each round asks the service manager, which costs more.
    await sleep(report.value.running ? ASK_EVERY : 4 * ASK_EVERY);
  }
}
