import { NOT_RUNNING } from '../../app/control/description.js';
import { requireImageName } from '../../app/control/operations.js';
import type { Settings } from '../../base/settings/settings.js';
import { describeOwnership, SOURCE_LABELS } from '../../base/status/format.js';
import type { Explanation } from '../../resolve/advice/why.js';
import { report, type Reporting, table } from './output.js';
import { withOperations } from './running-proxy.js';
import { clusterLines } from './status/cluster-lines.js';
import { linkRows } from './status/link-rows.js';

const SOURCES = { ...SOURCE_LABELS, tunnel: 'its registry, untouched', none: 'nobody: the pull would fail' };
const DAEMON = {
  has: 'has it',
  lacks: 'does not have it',
  down: 'not running',
  silent: 'does not answer',
  'not asked': 'not asked',
};

function asText({
  image,
  source,
  rule,
  owner,
  gateway,
  daemon,
  stored,
  upstream,
  credentials,
  notes,
}: Explanation): string {
  const details = daemon && [
    ...(owner ? [['Owner', describeOwnership(owner, Date.now())]] : []),
    [
      owner ? 'Laptop' : 'Daemon',
      (owner && daemon.cause) ??
        daemon.id ??
        `${DAEMON[daemon.state]}${daemon.cause ? ` (${daemon.cause})` : ''}`,
    ],
    ['Stored', stored ?? 'nothing'],
    ['Upstream', upstream?.digest ?? upstream?.problem ?? ''],
    ['Credentials', credentials ?? 'none needed'],
  ];
  return table([
    ['Image', image],
    ['Comes from', gateway && source === 'tunnel' ? 'the gateway' : SOURCES[source]],
    ['Because', rule],
    ...(details ?? []),
    ...(gateway ? linkRows(gateway) : []),
    ...notes.map((note) => ['Note', note]),
  ]);
}

export async function why(settings: Settings, image: string, options: Reporting): Promise<void> {
  requireImageName(image);
  const explanation = await withOperations(settings, async (operations) => {
    const found = await operations.why(image);
    if (!(await operations.about())) found.notes.push(NOT_RUNNING);
    const clusters = await operations.clusters().catch(() => []);
    const using = clusters.map((cluster) => ({
      ...cluster,
      workloads: cluster.workloads.filter((workload) => workload.image === found.image),
    }));
    return { ...found, clusters: using };
  });
  report(options, explanation, () => [asText(explanation), ...clusterLines(explanation.clusters)].join('\n'));
}
