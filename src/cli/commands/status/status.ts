import { pageOf, type ProxyDescription } from '../../../app/control/description.js';
import type { Settings } from '../../../base/settings/settings.js';
import { describeOwnership, formatBytes } from '../../../base/status/format.js';
import type { BuildListing } from '../../../base/status/snapshot.js';
import type { ClusterStatus } from '../../../base/status/workloads.js';
import type { StoreUsage } from '../../../content/store/history/stored-builds.js';
import { report, type Reporting, table } from '../output.js';
import { runningProxy } from '../running-proxy.js';
import { clusterLines } from './cluster-lines.js';
import { laptopRows, linkRows } from './link-rows.js';
import { askUsage, describeUsage } from './store-usage.js';

const RECENT_BUILDS = 5;

type Running = Pick<ProxyDescription, 'pid' | 'port' | 'daemon' | 'delivery' | 'link' | 'laptops'> & {
  running: true;
  version: string;
  store?: StoreUsage;
  builds: BuildListing[];
  clusters: ClusterStatus[];
  notices: string[];
};

export interface StatusReport {
  /** What `--json` prints. */
  value: (Running | { running: false; cause?: string; fix?: string }) & { manager?: string };
  text: string;
}

function asText(value: Running & { manager?: string }, proxy: ProxyDescription): string {
  const { version, manager, daemon, delivery, link, laptops, store, builds, notices, clusters } = value;
  const noClusters = proxy.version
    ? 'No running cluster uses it. Make one with: autoregistry k3d create dev'
    : 'It is too old to say more. Replace it with: autoregistry up';
  return [
    table([
      [
        'Proxy',
        `${version} at ${pageOf(proxy)} (${manager ?? 'in a terminal; `autoregistry up` keeps it running'})`,
      ],
      ['Daemon', daemon?.text ?? 'unknown'],
      ...(delivery ? [['Delivery', delivery]] : []),
      ...(link ? linkRows(link) : []),
      ...(laptops ? laptopRows(laptops) : []),
      ...(store ? [['Store', describeUsage(store)]] : []),
      ...builds.map(({ image, size, updated, owner }, index) => [
        index ? '' : 'Builds',
        `${image}, ${formatBytes(size)}, ${owner ? describeOwnership(owner, Date.now()) : new Date(updated).toLocaleString()}`,
      ]),
      ...notices.map((text) => ['Attention', text]),
    ]),
    ...(clusters.length > 0 || link || laptops ? clusterLines(clusters) : ['', noClusters]),
  ].join('\n');
}

async function managerOf(
  { serviceId, inBackground }: ProxyDescription,
  settings: Settings,
): Promise<string | undefined> {
  if (serviceId || !inBackground) return serviceId?.split(' ')[0];
  // The first release with `up` does not say.
  const { findInstalled } = await import('../../service/installed.js');
  return (await findInstalled(settings).catch(() => []))[0]?.manager.name ?? 'in the background';
}

/** `ask` is how the clusters are asked for: thoroughly, or from what the proxy knows already. */
export async function readStatus(settings: Settings, ask: 'clusters' | 'glance'): Promise<StatusReport> {
  const operations = await runningProxy(settings);
  const proxy = await operations?.about();
  if (!operations || !proxy) {
    // The service's code is loaded only when it is needed, since this command is typed often.
    const outage = await (await import('../service.js')).findOutage(settings);
    const value = {
      running: false as const,
      manager: outage?.manager,
      cause: outage?.cause,
      fix: outage?.fix,
    };
    const state = outage?.isElsewhere ? 'no proxy uses this data folder' : 'autoregistry is down';
    return { value, text: `${state}; ${outage?.text ?? 'start it with: autoregistry up'}` };
  }
  const { version = '0.1.0', pid, port, daemon, delivery, link, laptops, notices = [] } = proxy;
  const [clusters, builds, store] = proxy.version
    ? await Promise.all([operations[ask](), operations.builds(), askUsage(operations)])
    : [[], []];
  const value = {
    running: true as const,
    version,
    pid,
    port,
    manager: await managerOf(proxy, settings),
    daemon,
    delivery,
    link,
    laptops,
    store,
    builds: builds.slice(0, RECENT_BUILDS),
    clusters,
    notices,
  };
  return { value, text: asText(value, proxy) };
}

export async function status(settings: Settings, options: Reporting): Promise<void> {
  const { value, text } = await readStatus(settings, 'clusters');
  if (!value.running) process.exitCode = 1;
  report(options, value, () => text);
}
