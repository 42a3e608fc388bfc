import { ownerOf, type ProxyDescription } from '../../control/description.js';
import type { Engine } from '../../daemon/engine-api.js';
import { messageOf } from '../../errors.js';
import { findNodes } from '../../nodes/discovery.js';
import type { Settings } from '../../settings/settings.js';
import { paint, printable } from '../../text/terminal.js';
import type { Ca } from '../../tls/ca-files.js';
import { report, type Reporting, warn } from '../output.js';
import { describeProxy, withOperations } from '../running-proxy.js';
import { ensureUp } from '../service.js';
import type { Check } from './check.js';
import { checkNode } from './node-checks.js';
import {
  checkCa,
  checkCredentials,
  checkDaemon,
  checkDelivery,
  checkDisk,
  checkPort,
  checkStore,
} from './proxy-checks.js';

async function checkNodes(
  engine: Engine,
  proxy: ProxyDescription & { serving: boolean },
  settings: Settings,
  ca?: Ca,
): Promise<Check[]> {
  const nodes = await findNodes(engine.docker);
  if (nodes.length === 0)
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
  const [[daemon, engine], port, disk, credentials] = await Promise.all([
    checkDaemon(proxy),
    checkPort(proxy),
    checkDisk(settings),
    checkCredentials(settings),
  ]);
  return [
    daemon,
    port,
    caCheck,
    disk,
    ...(await checkStore(settings, options.verify)),
    ...credentials,
    ...checkDelivery(proxy),
    ...(engine ? await checkNodes(engine, proxy, settings, ca) : []),
  ];
}

/** Starts the proxy, repairs wired nodes and installs the CA. It wires no cluster that was not wired. */
async function mend(settings: Settings): Promise<void> {
  const attempt = (work: Promise<unknown>): Promise<unknown> =>
    work.catch((error: unknown) => warn(messageOf(error)));
  await attempt(
    ensureUp(settings, {}).then(() => withOperations(settings, (operations) => operations.repairClusters())),
  );
  for (const check of await runChecks(settings, {})) {
    if (check.mend) await attempt(check.mend().then(() => warn(`mended ${check.name}: it ${check.detail}`)));
  }
}

export async function doctor(
  settings: Settings,
  options: Reporting & { verify?: boolean; fix?: boolean },
): Promise<void> {
  if (options.fix) await mend(settings);
  const checks = await runChecks(settings, options);
  report(options, checks, () => checks.map(asText).join('\n'));
  if (checks.some(({ status }) => status === 'fail')) process.exitCode = 1;
}
