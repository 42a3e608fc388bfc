import { NOT_RUNNING } from '../../../app/control/description.js';
import { requireImageName } from '../../../app/control/operations.js';
import { UsageError } from '../../../base/errors.js';
import { isDigest } from '../../../base/oci/digest.js';
import { shorten } from '../../../base/oci/reference.js';
import type { Settings } from '../../../base/settings/settings.js';
import { printable } from '../../../base/text/terminal.js';
import type { Timeouts } from '../../../base/timeouts.js';
import type { RolloutResult } from '../../../cluster/rollout/request.js';
import { print, report, type Reporting } from '../output.js';
import { runningProxy } from '../running-proxy.js';
import { logLines } from '../status/cluster-lines.js';
import { labelOf, type Row, waitFor } from './wait.js';

type Options = Reporting & { wait?: boolean; timeout?: string; dryRun?: boolean };

const rowsIn = (results: RolloutResult[]): Row[] =>
  results.flatMap(({ cluster, workloads }) => workloads.map((workload) => ({ cluster, ...workload })));

const isLeftBehind = ({ state, failed }: Row): boolean => state === 'outdated' && !failed;

const leftBehindLines = (rows: Row[]): string[] =>
  rows
    .filter(isLeftBehind)
    .map(
      (row) =>
        `${labelOf(row)}: left behind on another ${shorten(row.image)}: ${row.detail}; run: ${row.fix}`,
    );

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

export async function rollout(
  settings: Settings,
  image: string | undefined,
  options: Options,
  timeouts: Timeouts,
): Promise<void> {
  const seconds = Number(options.timeout);
  if (!(seconds > 0)) throw new UsageError('--timeout takes a number of seconds');
  if (options.dryRun && options.wait)
    throw new UsageError('--dry-run changes nothing to wait for; leave out --wait');
  if (image !== undefined && isDigest(requireImageName(image).reference))
    throw new UsageError('name the image by its tag: a digest never moves');
  const operations = await runningProxy(settings);
  if (!operations) throw new Error(NOT_RUNNING);
  const results = await (options.dryRun ? operations.planRollout(image) : operations.rollout(image));
  if (results.length === 0)
    throw new Error('no running cluster uses this proxy; wire one with: autoregistry attach CLUSTER');
  const problems = results.flatMap(({ cluster, problems }) =>
    problems.map((problem) => `${cluster}: ${problem}`),
  );

  if (options.dryRun) printPlan(results, image, options);
  else {
    let rows = rowsIn(results);
    const show = (line: string): void => void (options.json || print(printable(line)));
    const restarted = new Set(rows.filter((row) => row.restarted).map((row) => `${labelOf(row)}: restarted`));
    const lines = [...restarted, ...leftBehindLines(rows)];
    for (const line of lines.length + problems.length > 0 ? lines : [nothingToDo(rows, image)]) show(line);
    if (options.wait && problems.length === 0) {
      const waited = await waitFor(
        operations,
        rows.filter((row) => !isLeftBehind(row)),
        seconds,
        timeouts,
        show,
      );
      rows = [...waited.rows, ...rows.filter(isLeftBehind)];
      problems.push(...waited.problems);
      for (const row of rows.filter(({ log }) => log?.length))
        process.stderr.write(
          `${[printable(`${labelOf(row)} ended its log with:`), ...logLines(row)].join('\n')}\n`,
        );
    }
    if (options.json) print(JSON.stringify(rows, undefined, 2));
  }
  if (problems.length > 0) throw new Error(problems.join('; '));
}
