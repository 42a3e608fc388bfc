import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { access, constants, statfs } from 'node:fs/promises';
import { createServer } from 'node:net';
import { dirname, join } from 'node:path';
import type { ProxyDescription } from '../../control/description.js';
import { daemonFor } from '../../daemon/daemon.js';
import type { Engine } from '../../daemon/engine-api.js';
import { codeOf, messageOf } from '../../errors.js';
import { hostnameOf } from '../../oci/reference.js';
import type { Registry } from '../../settings/registries.js';
import type { Settings } from '../../settings/settings.js';
import { formatBytes } from '../../status/format.js';
import { silentLog } from '../../status/log.js';
import { quote } from '../../text/shell-quote.js';
import { Authority } from '../../tls/authority.js';
import { type Ca, readCa } from '../../tls/ca-files.js';
import { otherCaFolder } from '../../tls/shared-ca.js';
import { askHelper } from '../../upstream/login/credential-helper.js';
import { Keychain } from '../../upstream/login/keychain.js';
import { withOperations } from '../running-proxy.js';
import type { Check } from './check.js';

// The checks of the proxy's own machine. node-checks.ts has those that run inside nodes.

const DAY = 24 * 60 * 60 * 1000;
const LOW_DISK = 1_000_000_000;

export async function checkDaemon({ dockerHost }: ProxyDescription): Promise<[Check, Engine?]> {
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

export async function checkPort({
  serving,
  listen,
  port,
}: ProxyDescription & { serving: boolean }): Promise<Check> {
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

export function checkCa({ caPath, registries }: ProxyDescription, { dataDir }: Settings): [Check, Ca?] {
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

export async function checkDisk({ dataDir }: Settings): Promise<Check> {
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

export async function checkStore(settings: Settings, verify = false): Promise<Check[]> {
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

export async function checkCredentials({ registries }: Settings): Promise<Check[]> {
  const keychain = new Keychain(process.env, silentLog());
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

export function checkDelivery({ delivery }: ProxyDescription): Check[] {
  if (!delivery) return [];
  const isSlowed = /no relay: (?!docker.relayImage is none)/.test(delivery);
  const fix = 'set docker.relayImage to an image with socat that the daemon has or can pull';
  return [{ name: 'delivery', detail: delivery, ...(isSlowed ? { status: 'warn', fix } : { status: 'ok' }) }];
}
