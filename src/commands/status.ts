import type { Settings } from '../config/settings.js';
import { shortName } from '../oci/reference.js';
import { pageOf } from '../proxy/description.js';
import { requireImageName } from '../proxy/operations.js';
import { serviceFolder } from '../service/definition.js';
import { readRecord } from '../service/record.js';
import { type ClusterStatus, describeNodes, describeState, workloadName } from '../status/clusters.js';
import { formatBytes } from '../status/format.js';
import { printable } from '../status/terminal.js';
import { report, type Reporting, table } from './output.js';
import { runningProxy } from './session.js';

const RECENT_BUILDS = 5;

export function clusterLines(clusters: ClusterStatus[]): string[] {
  const rank = { waiting: 0, outdated: 1, current: 2 };
  return clusters.flatMap((cluster) => {
    const rows = cluster.workloads
      .toSorted((a, b) => rank[a.state] - rank[b.state])
      .map((workload) => [
        '',
        workloadName(workload),
        shortName(requireImageName(workload.image)),
        describeState(workload),
      ]);
    return [
      '',
      printable(`Cluster ${cluster.name}: ${describeNodes(cluster)}`),
      ...(rows.length > 0 ? [table(rows)] : []),
    ];
  });
}

export async function status(settings: Settings, options: Reporting): Promise<void> {
  const operations = await runningProxy(settings);
  const proxy = await operations?.about();
  const manager = readRecord(serviceFolder(settings))?.manager;
  if (!operations || !proxy) {
    process.exitCode = 1;
    const advice = manager
      ? 'see why with: autoregistry logs; start it with: autoregistry up'
      : 'start it with: autoregistry up';
    return report(options, { running: false, manager }, () => `autoregistry is down; ${advice}`);
  }
  const { version = '0.1.0', pid, port, daemon, delivery, inBackground, notices = [] } = proxy;
  const [clusters, builds] = proxy.version
    ? await Promise.all([operations.clusters(), operations.builds()])
    : [[], []];
  const recent = builds.slice(0, RECENT_BUILDS);
  const value = {
    running: true,
    version,
    pid,
    port,
    manager: inBackground ? manager : undefined,
    daemon,
    delivery,
    builds: recent,
    clusters,
    notices,
  };
  const isOutdated = clusters.some(({ workloads }) => workloads.some(({ state }) => state === 'outdated'));
  report(options, value, () =>
    [
      table([
        [
          'Proxy',
          `${version} at ${pageOf(proxy)} (${value.manager ?? 'in a terminal; `autoregistry up` keeps it running'})`,
        ],
        ['Daemon', daemon?.text ?? 'unknown'],
        ...(delivery ? [['Delivery', delivery]] : []),
        ...recent.map(({ image, size, updated }, index) => [
          index ? '' : 'Builds',
          `${image}, ${formatBytes(size)}, ${new Date(updated).toLocaleString()}`,
        ]),
        ...notices.map((text) => ['Attention', text]),
      ]),
      ...(clusters.length > 0
        ? clusterLines(clusters)
        : [
            '',
            proxy.version
              ? 'No running cluster uses it. Make one with: autoregistry k3d create dev'
              : 'It is too old to say more. Replace it with: autoregistry up',
          ]),
      ...(isOutdated ? ['', 'To restart what is outdated: autoregistry rollout'] : []),
    ].join('\n'),
  );
}
