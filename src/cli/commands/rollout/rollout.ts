import { NOT_RUNNING } from '../../../app/control/description.js';
import { type Operations, requireTag } from '../../../app/control/operations.js';
import { LATE, withinWallClock } from '../../../base/async/deadline.js';
import { UsageError } from '../../../base/errors.js';
import { inFull, shorten } from '../../../base/oci/reference.js';
import type { Settings } from '../../../base/settings/settings.js';
import type { ClusterStatus } from '../../../base/status/workloads.js';
import { printable } from '../../../base/text/terminal.js';
import type { Timeouts } from '../../../base/timeouts.js';
import type { RolloutResult } from '../../../cluster/rollout/request.js';
import { print, report, type Reporting } from '../output.js';
import { runningProxy } from '../running-proxy.js';
import { logLines, stateLine } from '../status/cluster-lines.js';
import { labelOf, type Row, type Wait, waitFor, withFix } from './wait.js';

type Options = Reporting & { wait?: boolean; timeout?: string; dryRun?: boolean };

const LONGEST_TIMER = 2 ** 31 - 1;

const rowsIn = (results: RolloutResult[]): Row[] =>
  results.flatMap(({ cluster, workloads }) => workloads.map((workload) => ({ cluster, ...workload })));

const isLeftBehind = ({ state, failed }: Row): boolean => state === 'outdated' && !failed;

const leftBehindLines = (rows: Row[]): string[] =>
  rows
    .filter(isLeftBehind)
    .map((row) => `${labelOf(row)}: left behind on another ${shorten(row.image)}: ${withFix(row)}`);

const nothingToDo = (rows: Row[], image?: string): string =>
  rows.length === 0 && image ? `no workload uses a build of ${image}` : 'nothing needs a restart';

function printPlan(results: RolloutResult[], image: string | undefined, options: Reporting): void {
  const rows = rowsIn(results);
  const lines = [
    ...results.flatMap(({ cluster, actions }) =>
      actions.map(
        ({ action, text, reason }) =>
          `${cluster}: would ${text}${action === 'restart' ? ' for' : ':'} ${reason}`,
      ),
    ),
    ...leftBehindLines(rows),
  ];
  report(options, results, () =>
    (lines.length > 0 ? lines : [nothingToDo(rows, image)]).map(printable).join('\n'),
  );
}

/** What the command has done, or found not to be on the build. */
function newsOf(rows: Row[]): string[] {
  const underWay = rows.filter(
    ({ state, restarted }) => !restarted && (state === 'updating' || state === 'waiting'),
  );
  const lines = [
    ...rows.filter((row) => row.restarted).map((row) => `${labelOf(row)}: restarted`),
    ...underWay.map((row) => `${labelOf(row)}: ${stateLine(row)}`),
    ...leftBehindLines(rows),
  ];
  return [...new Set(lines)];
}

/** A wait for an image that nothing runs must not pass, since its name may be mistyped, here or in a manifest. */
async function whyUnused(operations: Operations, image: string): Promise<string[]> {
  if ((await operations.planRollout(image)).some(({ completed }) => completed?.length)) return [];
  return [`${nothingToDo([], image)}; check the name, with: autoregistry why ${image}`];
}

async function awaitBuild(
  operations: Operations,
  rows: Row[],
  image: string | undefined,
  wait: Pick<Wait, 'deadline' | 'seconds' | 'show'>,
  timeouts: Timeouts,
): Promise<{ rows: Row[]; problems: string[] }> {
  // A workload that is behind an image which was only pulled does not use a build.
  const passedOver = rows.filter((row) => !image && isLeftBehind(row) && !row.built);
  const awaited = rows.filter((row) => !passedOver.includes(row));
  // The wait itself tells of the others.
  newsOf([...awaited.filter(({ restarted }) => restarted), ...passedOver]).forEach(wait.show);
  if (rows.length === 0 && !image) wait.show(nothingToDo(rows));
  const glance = (): Promise<ClusterStatus[]> => operations.glance();
  const waited = await waitFor(awaited, { ...wait, glance, image: image && inFull(image) }, timeouts);
  for (const row of waited.rows.filter(({ log }) => log?.length))
    process.stderr.write(
      `${[printable(`${labelOf(row)} ended its log with:`), ...logLines(row)].join('\n')}\n`,
    );
  const unused = image && waited.rows.length === 0 ? await whyUnused(operations, image) : [];
  return { rows: [...waited.rows, ...passedOver], problems: [...waited.problems, ...unused] };
}

export function secondsIn({ timeout }: Options): number {
  if (!(Number(timeout) > 0)) throw new UsageError('--timeout takes a number of seconds');
  return Number(timeout);
}

/** `asJson` gives what `--json` prints, for a command that ends in a rollout. */
export async function rollout(
  settings: Settings,
  image: string | undefined,
  options: Options,
  timeouts: Timeouts,
  asJson = (rows: Row[]): unknown => rows,
): Promise<void> {
  const seconds = secondsIn(options);
  if (options.dryRun && options.wait)
    throw new UsageError('--dry-run changes nothing to wait for; leave out --wait');
  if (image !== undefined) requireTag(image);
  const operations = await runningProxy(settings);
  if (!operations) throw new Error(NOT_RUNNING);
  const deadline = Date.now() + seconds * 1000;
  const asked = options.dryRun ? operations.planRollout(image) : operations.rollout(image);
  const results = await (options.wait
    ? withinWallClock(Math.min(seconds * 1000, LONGEST_TIMER), asked)
    : asked);
  if (results === LATE)
    throw new Error(`the build has not reached the cluster after ${seconds} s; see: autoregistry status`);
  if (results.length === 0)
    throw new Error(
      'no running cluster uses this proxy; wire one with: autoregistry attach CLUSTER, or name a shared one to connect, with --context and --namespace',
    );
  const problems = results.flatMap(({ cluster, problems }) =>
    problems.map((problem) => `${cluster}: ${problem}`),
  );

  if (options.dryRun) printPlan(results, image, options);
  else {
    let rows = rowsIn(results);
    const show = (line: string): void => void (options.json || print(printable(line)));
    if (options.wait && problems.length === 0) {
      const waited = await awaitBuild(operations, rows, image, { deadline, seconds, show }, timeouts);
      rows = waited.rows;
      problems.push(...waited.problems);
    } else {
      const lines = newsOf(rows);
      (lines.length + problems.length > 0 ? lines : [nothingToDo(rows, image)]).forEach(show);
    }
    if (options.json) print(JSON.stringify(asJson(rows), undefined, 2));
  }
  if (problems.length > 0) throw new Error(problems.join('; '));
}
