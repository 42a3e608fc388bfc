import { NOT_RUNNING } from '../../app/control/description.js';
import { requireTag } from '../../app/control/operations.js';
import { UsageError } from '../../base/errors.js';
import { type Digest, shortDigest } from '../../base/oci/digest.js';
import { shorten } from '../../base/oci/reference.js';
import type { Settings } from '../../base/settings/settings.js';
import { shortCommit } from '../../base/status/builds.js';
import { formatAge, formatBytes } from '../../base/status/format.js';
import { printable } from '../../base/text/terminal.js';
import type { Timeouts } from '../../base/timeouts.js';
import type { ListedBuild } from '../../docker/history/listing.js';
import type { Undone } from '../../docker/history/undo.js';
import { print, report, type Reporting, table } from './output.js';
import { rollout, secondsIn } from './rollout/rollout.js';
import { runningProxy, withOperations } from './running-proxy.js';

const HEADINGS = ['BUILD', 'AGE', 'ID', 'CHANGED', 'COMMIT', 'OUTCOME', 'KEPT'];
const KEPT = {
  daemon: 'in the daemon',
  store: 'in the store',
  gone: 'gone',
  unknown: 'unknown: the daemon does not answer',
};

const cellsOf = ({ number, time, id, changed, commit, outcome, kept, current }: ListedBuild): string[] => [
  String(number),
  formatAge(Date.now() - Date.parse(time)),
  shortDigest(id as Digest),
  changed === undefined ? '-' : formatBytes(changed),
  shortCommit(commit) || '-',
  outcome,
  current && kept === 'daemon' ? 'current' : KEPT[kept],
];

export async function history(
  settings: Settings,
  image: string | undefined,
  options: Reporting,
): Promise<void> {
  if (image !== undefined) requireTag(image);
  const builds = await withOperations(settings, (operations) => operations.history(image));
  const rows = image
    ? [HEADINGS, ...builds.map(cellsOf)]
    : [['IMAGE', ...HEADINGS], ...builds.map((build) => [shorten(build.image), ...cellsOf(build)])];
  report(options, builds, () =>
    builds.length > 0 ? table(rows) : 'No build is known yet. Each `docker build -t NAME` adds one.',
  );
}

function describe({ image, from, to, id, source, sent }: Undone): string {
  const origin = source === 'store' ? `, from the store (${formatBytes(sent)} sent)` : '';
  const instead = from === to ? '' : `, in place of build ${from}`;
  return printable(`${shorten(image)} is build ${to} (${shortDigest(id)})${instead}${origin}`);
}

export async function undo(
  settings: Settings,
  image: string,
  options: Reporting & { to?: string; wait?: boolean; timeout?: string },
  timeouts: Timeouts,
): Promise<void> {
  requireTag(image);
  secondsIn(options);
  if (options.to !== undefined && !/^[1-9]\d*$/.test(options.to))
    throw new UsageError(`--to takes a build's number; see: autoregistry history ${image}`);
  if (options.wait && !(await runningProxy(settings))) throw new Error(NOT_RUNNING);
  const to = options.to === undefined ? undefined : Number(options.to);
  const undone = await withOperations(settings, (operations) => operations.undo({ image, to }));
  if (!options.wait) return report(options, undone, () => describe(undone));
  if (!options.json) print(describe(undone));
  await rollout(settings, image, options, timeouts, (workloads) => ({ ...undone, workloads }));
}
