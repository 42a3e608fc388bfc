import { once } from 'node:events';
import { constants, existsSync } from 'node:fs';
import { access, statfs } from 'node:fs/promises';
import { createServer } from 'node:net';
import { dirname, join } from 'node:path';
import { codeOf, messageOf } from '../async/failure.js';
import { findNodes } from '../cluster/discovery.js';
import { type Check, checkNode } from '../cluster/node-checks.js';
import { quote } from '../cluster/shell.js';
import type { Registry } from '../config/registries.js';
import type { Settings } from '../config/settings.js';
import { daemonFor } from '../daemon/assemble.js';
import type { Engine } from '../daemon/engine.js';
import { hostnameOf } from '../oci/reference.js';
import { ownerOf, type ProxyDescription } from '../proxy/description.js';
import { formatBytes } from '../status/format.js';
import { silentLog } from '../status/log.js';
import { paint, printable } from '../status/terminal.js';
import { Authority } from '../tls/authority.js';
import { type Ca, readCa } from '../tls/ca-files.js';
import { otherCaFolder } from '../tls/shared-ca.js';
import { askHelper } from '../upstream/credential-helper.js';
import { keychainFor } from '../upstream/upstreams.js';
import { report, type Reporting, warn } from './output.js';
import { ensureUp } from './service.js';
import { describeProxy, withOperations } from './session.js';

const DAY = 24 * 60 * 60 * 1000;
const LOW_DISK = 1_000_000_000;

async function checkDaemon({ dockerHost }: ProxyDescription): Promise<[Check, Engine?]> {
  const name = 'daemon';
  if (dockerHost === 'none') return [{ name, status: 'ok', detail: 'none is wanted (docker.host: none)' }];
  try {
    const engine = await daemonFor(dockerHost).engine();
    const detail = `${engine.isPodman ? 'Podman' : 'Docker'} ${engine.version} at ${engine.address.url} (${engine.address.source})`;
    return [{ name, status: 'ok', detail }, engine];
  } catch (error) {
    const start = process.platform === 'linux' ? 'sudo systemctl start docker' : 'docker desktop start';
    const isForbidden = codeOf((error as Error).cause) === 'EACCES';
    return [
      {
        name,
        status: 'fail',
        detail: messageOf(error),
        fix: isForbidden
          ? 'sudo usermod -aG docker "$USER"'
          : `${start}; or pick another daemon: docker context use NAME`,
      },
    ];
  }
}

async function checkPort({ serving, listen, port }: ProxyDescription & { serving: boolean }): Promise<Check> {
  const name = 'port';
  if (serving)
    return {
      name,
      status: 'ok',
      detail: `the proxy listens on ${listen.map((address) => `${address.host ?? ''}:${address.port}`).join(', ')}`,
    };
  const probe = createServer().listen(port, listen[0]?.host);
  const free = await once(probe, 'listening').then(
    () => true,
    () => false,
  );
  probe.close();
  return free
    ? {
        name,
        status: 'fail',
        detail: `the proxy is not running; port ${port} is free`,
        fix: 'autoregistry up',
      }
    : {
        name,
        status: 'fail',
        detail: `another program, or a proxy with another --data-dir, has port ${port}`,
        fix: `autoregistry up --listen :${port + 1}`,
      };
}

function checkCa({ caPath, registries }: ProxyDescription, { dataDir }: Settings): [Check, Ca?] {
  const name = 'CA';
  const fix = 'autoregistry ca rotate';
  if (!existsSync(dirname(caPath)))
    return [{ name, status: 'warn', detail: 'there is none yet', fix: 'autoregistry up' }];
  try {
    const ca = readCa(dirname(caPath));
    const days = Math.floor((Date.parse(ca.certificate.validTo) - Date.now()) / DAY);
    const forbidden = new Authority(ca).forbidden(
      registries.map((name) => hostnameOf(name.replaceAll('*', 'a'))),
    );
    if (forbidden.length > 0)
      return [
        { name, status: 'fail', detail: `its name constraints rule out ${forbidden.join(', ')}`, fix },
        ca,
      ];
    const detail = `${caPath} expires in ${days} days`;
    const other = otherCaFolder(dirname(caPath), dataDir);
    if (other) {
      const choose = `keep the one that your clusters trust, and move the other's ca.crt and ca.key away`;
      return [
        {
          name,
          status: 'warn',
          detail: `${detail}; there are two CAs: npm start and the other commands differ, and the other is in ${other}`,
          fix: choose,
        },
        ca,
      ];
    }
    return [days < 30 ? { name, status: 'warn', detail, fix } : { name, status: 'ok', detail }, ca];
  } catch (error) {
    return [{ name, status: 'fail', detail: messageOf(error), fix }];
  }
}

async function checkDisk({ dataDir }: Settings): Promise<Check> {
  const name = 'disk';
  let folder = dataDir;
  while (!existsSync(folder) && dirname(folder) !== folder) folder = dirname(folder);
  try {
    await access(folder, constants.W_OK);
    const { bavail, bsize } = await statfs(folder);
    const detail = `${formatBytes(bavail * bsize)} free for ${dataDir}`;
    if (bavail * bsize >= LOW_DISK) return { name, status: 'ok', detail };
    return {
      name,
      status: bavail * bsize < LOW_DISK / 10 ? 'fail' : 'warn',
      detail,
      fix: 'autoregistry prune --all',
    };
  } catch (error) {
    return { name, status: 'fail', detail: messageOf(error), fix: `sudo chown -R "$USER" ${quote(dataDir)}` };
  }
}

async function checkStore(settings: Settings, verify = false): Promise<Check[]> {
  const name = 'store';
  if (!settings.store.registry && !existsSync(join(settings.dataDir, 'format.json'))) return [];
  try {
    const { overBudget, verified } = await withOperations(settings, (operations) =>
      operations.checkStore(verify),
    );
    const [detail = '', fix] = overBudget?.split('; ') ?? [];
    const checks: Check[] = overBudget ? [{ name, status: 'warn', detail, fix }] : [];
    if (!verified) return checks;
    const { checked, damaged } = verified;
    return [
      ...checks,
      damaged.length === 0
        ? { name, status: 'ok', detail: `all ${checked} blobs match their digests` }
        : {
            name,
            status: 'fail',
            detail: `${damaged.length} of ${checked} blobs were damaged, and are dropped: ${damaged.join(', ')}`,
            fix: 'cached images and builds come back with their next pull; push again what was pushed by hand',
          },
    ];
  } catch (error) {
    const fix = 'until it works again, pulls pass through and local builds fail';
    return [{ name, status: 'fail', detail: messageOf(error), fix }];
  }
}

async function checkCredentials({ registries }: Settings): Promise<Check[]> {
  const keychain = keychainFor(silentLog());
  const loggedIn: string[] = [];
  const problems = new Map<string, Check>();
  const checkOne = async ({ name, credentials, upstreams }: Registry): Promise<void> => {
    const rethrow = (error: unknown): never => {
      throw error;
    };
    try {
      for (const place of upstreams.length > 0
        ? keychain.places(credentials, name, undefined, rethrow)
        : []) {
        const login =
          place.helper === undefined
            ? place.credentials
            : await askHelper(place.helper, place.server, 30_000);
        if (login) return void loggedIn.push(name);
      }
    } catch (error) {
      const fix =
        typeof credentials === 'string'
          ? `install or unlock the helper, or take it out of Docker's config.json; then: docker login ${name}`
          : `set the password for ${name} where the settings say`;
      problems.set(messageOf(error), { name: 'credentials', status: 'fail', detail: messageOf(error), fix });
    }
  };
  await Promise.all(registries.all().map(checkOne));
  const detail =
    loggedIn.length > 0 ? `logins for ${loggedIn.sort().join(', ')}` : 'no logins; public images only';
  return problems.size > 0 ? [...problems.values()] : [{ name: 'credentials', status: 'ok', detail }];
}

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

function checkDelivery({ delivery }: ProxyDescription): Check[] {
  if (!delivery) return [];
  const isSlowed = /no relay: (?!docker.relayImage is none)/.test(delivery);
  const fix = 'set docker.relayImage to an image with socat that the daemon has or can pull';
  return [{ name: 'delivery', detail: delivery, ...(isSlowed ? { status: 'warn', fix } : { status: 'ok' }) }];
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
