import { existsSync } from 'node:fs';
import type { Check, Finding } from '../../../app/checks/check.js';
import { registryCheckName, whyUnreachable } from '../../../app/checks/registries.js';
import { checkSurroundings, type Subject } from '../../../app/checks/surroundings.js';
import type { ProxyDescription } from '../../../app/control/description.js';
import { messageOf } from '../../../base/errors.js';
import type { Settings } from '../../../base/settings/settings.js';
import { Activity } from '../../../base/status/activity.js';
import { silentLog } from '../../../base/status/log.js';
import { defaultTimeouts } from '../../../base/timeouts.js';
import { UpstreamPool } from '../../../content/upstream/pool.js';
import { daemonFor } from '../../../docker/daemon/daemon.js';
import { nodeOf, upCommand } from '../../service/definition.js';
import { explainOutage, findInstalled, type Installation, obstacleTo } from '../../service/installed.js';
import { nameOfCopy, usesCopy } from '../../service/package-copy.js';
import { proxysDaemon, shellsDaemon } from '../daemons.js';
import { runningProxy } from '../running-proxy.js';

// The checks of the service, and of where it differs from this shell.

const SUBJECTS: Subject[] = ['daemon', 'logins', 'registries'];

async function judge(
  service: Installation,
  proxy: ProxyDescription & { serving: boolean },
): Promise<Finding> {
  const [{ manager, enabled }, fix] = [service, upCommand(service)];
  if (!proxy.serving) {
    const outage = await explainOutage(service);
    return { status: 'fail', detail: outage.cause, fix: outage.fix };
  }
  const warn = (detail: string): Finding => ({ status: 'warn', detail, fix });
  const obstacle = obstacleTo(service);
  if (obstacle) return { status: 'fail', detail: `it won't start again, since ${obstacle.cause}`, fix };
  if (!proxy.inBackground) return warn('it is installed, but the proxy runs in a terminal');
  if (!enabled) return warn('it is switched off, and will not start at the next login');
  if (!usesCopy(service.command, nameOfCopy()))
    return warn('it runs another build of autoregistry than this command');
  const node = nodeOf(service);
  if (node && !existsSync(node))
    return warn(`${node} is gone, so it has to look for another Node at each start`);
  return { status: 'ok', detail: manager.promise.split(';')[0]! };
}

export async function checkService(
  settings: Settings,
  proxy: ProxyDescription & { serving: boolean },
): Promise<Check[]> {
  try {
    const [service] = await findInstalled(settings);
    return service ? [{ name: 'service', ...(await judge(service, proxy)) }] : [];
  } catch (error) {
    return [{ name: 'service', status: 'warn', detail: messageOf(error), fix: 'try again in a login shell' }];
  }
}

/** A registry that this shell reaches and the proxy does not is a fault of the set-up, and not of the network. */
async function compareWithShell(checks: Check[], settings: Settings): Promise<Check[]> {
  const pool = new UpstreamPool({
    settings,
    timeouts: defaultTimeouts,
    activity: new Activity(),
    log: silentLog(),
  });
  const compare = async (check: Check): Promise<Check> => {
    const registry = settings.registries.all().find((each) => registryCheckName(each) === check.name);
    if (!registry || (await whyUnreachable(registry, pool))) return check;
    const fix = "run autoregistry up here, so that it gets this shell's proxy and certificate variables";
    return {
      ...check,
      status: 'fail',
      detail: `this shell reaches it, but not the proxy: ${check.detail}`,
      fix,
    };
  };
  return Promise.all(checks.map(compare)).finally(() => pool.close());
}

/** Has the running proxy check what it reaches. If none runs, or an older one, this shell stands in for it. */
export async function checkReach(settings: Settings, { dockerHost }: ProxyDescription): Promise<Check[]> {
  const checks = await (await runningProxy(settings))?.checkSurroundings(SUBJECTS).catch(() => undefined);
  if (checks) return compareWithShell(checks, settings).catch(() => checks);
  return checkSurroundings(
    { settings, timeouts: defaultTimeouts, daemon: daemonFor(dockerHost, defaultTimeouts) },
    SUBJECTS,
  );
}

/** Finds out if `docker build` in this shell would go to a daemon whose builds the proxy does not serve. */
export async function checkSameDaemon(proxy: ProxyDescription, status: Check['status']): Promise<Check[]> {
  const shells = await shellsDaemon(proxy).catch(() => undefined);
  const theirs = proxy.daemonAddress?.url;
  if (!shells || !theirs || shells.address.url === theirs) return [];
  const isSame = await proxysDaemon(proxy)
    .then(async (engine) => (await engine.info()).id === (await shells.info()).id)
    .catch(() => false);
  const detail = `docker uses ${shells.address.url} here, but the proxy serves the builds of ${theirs}`;
  const fix = shells.address.isContext
    ? 'docker context use NAME, to go back'
    : 'autoregistry up, in this shell';
  return isSame ? [] : [{ name: 'this shell', status, detail, fix }];
}
