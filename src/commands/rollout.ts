import { setTimeout as sleep } from 'node:timers/promises';
import { UsageError } from '../config/errors.js';
import type { Settings } from '../config/settings.js';
import { isDigest } from '../oci/digest.js';
import { NOT_RUNNING } from '../proxy/description.js';
import { type Operations, requireImageName } from '../proxy/operations.js';
import { workloadName, type WorkloadStatus } from '../status/clusters.js';
import { printable } from '../status/terminal.js';
import { print, type Reporting } from './output.js';
import { runningProxy } from './session.js';

type Row = WorkloadStatus & { cluster: string; restarted: boolean };

const POLL = 500;
/** A pod that waited for this build shows its old failure for a moment longer. */
const FAILURE_COUNTS_AFTER = 6000;

const labelOf = (row: Row): string => `${row.cluster} ${workloadName(row)}`;

/** Follows each workload until it is ready, has failed, or the time is up. Returns those that are not ready. */
async function waitFor(
  operations: Operations,
  rows: Row[],
  seconds: number,
  show: (line: string) => void,
): Promise<Row[]> {
  const shown = new Map<Row, string>();
  const started = Date.now();
  for (let open = rows; open.length > 0 && Date.now() < started + seconds * 1000; await sleep(POLL)) {
    const clusters = await operations.clusters();
    for (const row of open) {
      const cluster = clusters.find(({ name }) => name === row.cluster);
      const now = cluster?.workloads.find(
        (other) => workloadName(other) === workloadName(row) && other.image === row.image,
      );
      const unknown = {
        ready: false,
        failed: !cluster?.problem,
        detail: cluster?.problem ?? 'it is gone, or no longer uses the image',
      };
      Object.assign(row, { since: undefined, detail: undefined }, now ?? unknown);
      const line = `${labelOf(row)}: ${row.ready ? 'ready' : (row.detail ?? 'old pods are still running')}`;
      if (shown.get(row) !== line) show(line);
      shown.set(row, line);
    }
    open = open.filter(
      ({ ready, failed }) => !ready && !(failed && Date.now() > started + FAILURE_COUNTS_AFTER),
    );
    if (open.length === 0) break;
  }
  return rows.filter(({ ready }) => !ready);
}

export async function rollout(
  settings: Settings,
  image: string | undefined,
  options: Reporting & { wait?: boolean; timeout?: string },
): Promise<void> {
  const seconds = Number(options.timeout);
  if (!(seconds > 0)) throw new UsageError('--timeout takes a number of seconds');
  if (image !== undefined && isDigest(requireImageName(image).reference))
    throw new UsageError('name the image by its tag: a digest never moves');
  const operations = await runningProxy(settings);
  if (!operations) throw new Error(NOT_RUNNING);
  const results = await operations.rollout(image);
  if (results.length === 0)
    throw new Error('no running cluster uses this proxy; wire one with: autoregistry attach CLUSTER');
  const rows = results.flatMap(({ cluster, workloads }) =>
    workloads.map((workload): Row => ({ cluster, ...workload })),
  );
  const problems = results.flatMap(({ cluster, problems }) =>
    problems.map((problem) => `${cluster}: ${problem}`),
  );
  const show = (line: string): void => void (options.json || print(printable(line)));
  for (const row of rows.filter(({ restarted }) => restarted)) show(`${labelOf(row)}: restarted`);
  const open = rows.filter(({ restarted, ready }) => restarted || !ready);
  if (!rows.some(({ restarted }) => restarted) && problems.length === 0)
    show(
      rows.length === 0 && image
        ? `no Deployment, StatefulSet or DaemonSet that can be restarted uses a build of ${image}`
        : 'nothing needs a restart',
    );
  const unready = options.wait && problems.length === 0 ? await waitFor(operations, open, seconds, show) : [];
  if (options.json) print(JSON.stringify(rows, undefined, 2));
  problems.push(
    ...unready.map(
      (row) =>
        `${labelOf(row)} is not ready${row.failed ? '' : ` after ${seconds} s`}: ${row.detail ?? 'old pods are still running'}`,
    ),
  );
  if (problems.length > 0) throw new Error(problems.join('; '));
}
