import { stringify } from 'yaml';
import type { Check } from '../../../app/checks/check.js';
import { checkDelivery } from '../../../app/checks/daemon.js';
import { ownerOf, type ProxyDescription } from '../../../app/control/description.js';
import { messageOf } from '../../../base/errors.js';
import type { Settings } from '../../../base/settings/settings.js';
import { paint, printable } from '../../../base/text/terminal.js';
import type { Ca } from '../../../base/tls/ca-files.js';
import { findNodes } from '../../../cluster/nodes/discovery.js';
import type { Engine } from '../../../docker/daemon/engine-api.js';
import { proxysDaemon } from '../daemons.js';
import { report, type Reporting, warn } from '../output.js';
import { describeProxy, withOperations } from '../running-proxy.js';
import { ensureUp } from '../service.js';
import { checkLaptops, checkLink } from './link-checks.js';
import { runLiveChecks } from './live.js';
import { checkCa, checkDisk, checkPort, checkStore } from './machine-checks.js';
import { checkNode } from './node-checks.js';
import { buildReport } from './report.js';
import { checkReach, checkSameDaemon, checkService } from './service-checks.js';
import { checkWorkloads } from './workload-checks.js';

async function checkNodes(
  engine: Engine,
  proxy: ProxyDescription & { serving: boolean },
  settings: Settings,
  ca?: Ca,
): Promise<Check[]> {
  const nodes = await findNodes(engine);
  // A shared cluster's nodes are not on this daemon.
  if (nodes.length === 0 && !proxy.link && !proxy.laptops)
    return [
      {
        name: 'clusters',
        status: 'warn',
        detail: 'no k3d or kind cluster is running',
        fix: 'autoregistry k3d create dev',
      },
    ];
  const registries = proxy.registries.filter((name) => !name.includes('*'));
  return Promise.all(
    nodes.map((node) =>
      checkNode(node, { ...proxy, registries, owner: ownerOf(settings), caPem: ca?.pem ?? '' }),
    ),
  );
}

function asText({ name, status, detail, fix }: Check): string {
  const label = paint(({ ok: 'green', warn: 'yellow', fail: 'red' } as const)[status], status.padEnd(4));
  return `${label}  ${printable(`${name}: ${detail}`)}${fix ? `\n      fix: ${printable(fix)}` : ''}`;
}

async function runChecks(settings: Settings, options: { verify?: boolean }): Promise<Check[]> {
  const proxy = await describeProxy(settings);
  const [caCheck, ca] = checkCa(proxy, settings);
  const [[daemon, ...reach], otherDaemon, service, port, disk, workloads, engine] = await Promise.all([
    checkReach(settings, proxy),
    checkSameDaemon(proxy, 'warn'),
    checkService(settings, proxy),
    checkPort(proxy),
    checkDisk(settings),
    proxy.version ? checkWorkloads(settings) : [],
    proxysDaemon(proxy).catch(() => undefined),
  ]);
  // For an installed service, the advice to run a bare `up` would lose its flags.
  const isExplained = !proxy.serving && service.some(({ status }) => status === 'fail');
  return [
    daemon!,
    ...otherDaemon,
    ...service,
    isExplained ? { ...port, fix: service[0]?.fix } : port,
    caCheck,
    disk,
    ...(await checkStore(settings, options.verify)),
    ...reach,
    ...checkDelivery(proxy),
    ...(await checkLink(settings, proxy)),
    ...checkLaptops(proxy),
    ...(engine ? await checkNodes(engine, proxy, settings, ca) : []),
    ...workloads,
  ];
}

/** Starts the proxy, repairs wired nodes and installs the CA. It wires no cluster that was not wired. */
async function mend(settings: Settings): Promise<void> {
  const attempt = (work: Promise<unknown>): Promise<unknown> =>
    work.catch((error: unknown) => warn(messageOf(error)));
  const startAndRepair = async (): Promise<void> => {
    if ((await ensureUp(settings, {})).dockerHost !== 'none')
      await withOperations(settings, (operations) => operations.repairClusters());
  };
  await attempt(startAndRepair());
  for (const check of await runChecks(settings, {})) {
    if (check.mend) await attempt(check.mend().then(() => warn(`mended ${check.name}: it ${check.detail}`)));
  }
}

export async function doctor(
  settings: Settings,
  options: Reporting & Partial<Record<'verify' | 'fix' | 'live' | 'report', boolean>>,
): Promise<void> {
  if (options.fix) await mend(settings);
  // By itself, --live is only the self-test, which needs no network.
  const isOnlyLive = options.live && !options.report && !options.verify;
  // A report is needed most when the proxy hangs, so there that is a finding and not the end.
  const asFinding = (error: unknown): Check[] => {
    if (!options.report) throw error;
    return [{ name: 'proxy', status: 'fail', detail: messageOf(error) }];
  };
  const checks = [
    ...(isOnlyLive ? [] : await runChecks(settings, options).catch(asFinding)),
    ...(options.live ? await runLiveChecks(settings).catch(asFinding) : []),
  ];
  if (options.report) {
    const facts = await buildReport(settings, checks);
    return report(options, facts, () => stringify(facts, { lineWidth: 0 }).trimEnd());
  }
  report(options, checks, () => checks.map(asText).join('\n'));
  if (checks.some(({ status }) => status === 'fail')) process.exitCode = 1;
}
