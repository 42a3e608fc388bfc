import { existsSync } from 'node:fs';
import { access, constants, statfs } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type { Check } from '../../../app/checks/check.js';
import type { ProxyDescription } from '../../../app/control/description.js';
import { messageOf } from '../../../base/errors.js';
import { hostnameOf } from '../../../base/oci/reference.js';
import { isPortTaken } from '../../../base/os/ports.js';
import type { Settings } from '../../../base/settings/settings.js';
import { formatBytes } from '../../../base/status/format.js';
import { quote } from '../../../base/text/shell-quote.js';
import { Authority } from '../../../base/tls/authority.js';
import { type Ca, readCa } from '../../../base/tls/ca-files.js';
import { otherCaFolder } from '../../../base/tls/shared-ca.js';
import { leadsHere } from '../../../proxy/listener/loop-check.js';
import { withOperations } from '../running-proxy.js';

// The checks of the proxy's own machine. node-checks.ts has those that run inside nodes.

const DAY = 24 * 60 * 60 * 1000;
const LOW_DISK = 1_000_000_000;

/** Whether loopback leads to the proxy. On macOS and Windows, a program that starts later can take that address from it. */
async function ownsLoopback({ listen, port, instance }: ProxyDescription): Promise<boolean> {
  if (!instance || ![undefined, '0.0.0.0'].includes(listen[0]?.host)) return true;
  return leadsHere(new URL(`http://127.0.0.1:${port}`), instance, 10_000);
}

export async function checkPort(proxy: ProxyDescription & { serving: boolean }): Promise<Check> {
  const [name, { serving, listen, port }] = ['port', proxy];
  const fail = (detail: string, fix: string): Check => ({ name, status: 'fail', detail, fix });
  const elsewhere = `autoregistry up --listen :${port + 1}`;
  if (!serving)
    return (await isPortTaken({ host: listen[0]?.host, port }))
      ? fail(`another program, or a proxy with another --data-dir, has port ${port}`, elsewhere)
      : fail(`the proxy is not running; port ${port} is free`, 'autoregistry up');
  if (!(await ownsLoopback(proxy))) return fail(`another program answers on 127.0.0.1:${port}`, elsewhere);
  const addresses = listen.map((address) => `${address.host ?? ''}:${address.port}`);
  return { name, status: 'ok', detail: `the proxy listens on ${addresses.join(', ')}` };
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
