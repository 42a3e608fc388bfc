import { existsSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { NOT_RUNNING, pageOf, type ProxyDescription } from '../../app/control/description.js';
import { messageOf } from '../../base/errors.js';
import type { Settings } from '../../base/settings/settings.js';
import { logFileIn, serviceFolder } from '../service/definition.js';
import { takeDown } from '../service/down.js';
import { explainOutage, findInstalled, type Outage } from '../service/installed.js';
import { lastLines, readLog, sizeOfLog } from '../service/log-file.js';
import { bringUp, startAsInstalled, type UpResult } from '../service/up.js';
import { print, report, type Reporting, warn } from './output.js';
import { describeProxy, runningProxy } from './running-proxy.js';

const LOG_LINES = 200;

function describeUp({ change, manager, proxy }: UpResult): string {
  const what = {
    started: 'is up',
    replaced: 'is up, in place of the proxy that was running,',
    running: 'is already up',
    newer: 'is newer than this command, and stays up',
  }[change];
  return `autoregistry ${proxy.version} ${what} at ${pageOf(proxy)}${manager ? `\n  ${manager.promise}` : ''}`;
}

/** The proxy is up, but the user should hear at once if it is of no use, as when it can't reach the shell's daemon. */
async function warnAfterUp(settings: Settings, { warnings }: UpResult): Promise<void> {
  const checks = await (await runningProxy(settings))?.checkSurroundings(['daemon']).catch(() => undefined);
  for (const warning of warnings) warn(warning);
  for (const { status, detail, fix } of checks ?? [])
    if (status === 'fail') warn(`the service cannot reach Docker: ${detail}; fix: ${fix}`);
}

export async function up(settings: Settings, options: Reporting): Promise<void> {
  const result = await bringUp(settings);
  const {
    change,
    manager,
    proxy: { version, port, pid },
  } = result;
  report(options, { change, manager: manager?.name, version, port, pid }, () => describeUp(result));
  await warnAfterUp(settings, result);
}

/** Starts the service unless a current proxy is running already. With `--no-up`, it throws in that case. */
export async function ensureUp(settings: Settings, options: { up?: boolean }): Promise<ProxyDescription> {
  const proxy = await describeProxy(settings);
  if (proxy.serving && proxy.version) return proxy;
  if (options.up === false)
    throw new Error(
      proxy.serving ? 'the running proxy is an older version; replace it with: autoregistry up' : NOT_RUNNING,
    );
  const action = (await findInstalled(settings)).length > 0 ? 'starts the service' : 'runs: autoregistry up';
  warn(`${proxy.serving ? 'an older proxy is' : 'no proxy is'} running, so this ${action}`);
  const result = await startAsInstalled(settings);
  process.stderr.write(`${describeUp(result)}\n`);
  await warnAfterUp(settings, result);
  return result.proxy;
}

export async function down(settings: Settings, options: Reporting): Promise<void> {
  const statuses = await (await runningProxy(settings))?.clusters().catch(() => undefined);
  const clusters = statuses?.filter(({ namespace }) => !namespace).map(({ name }) => name) ?? [];
  const { stopped, warnings } = await takeDown(settings);
  for (const warning of warnings) warn(warning);
  report(options, { stopped, clusters }, () =>
    [
      stopped ? 'autoregistry is down, and will not start by itself' : 'autoregistry was not up',
      ...clusters.map(
        (name) =>
          `  ${name} will stop pulling until \`autoregistry up\`; to let it pull directly: autoregistry detach ${name}`,
      ),
    ].join('\n'),
  );
}

/** For a proxy that is down: why its service is not serving, if one is installed. */
export async function findOutage(
  settings: Settings,
): Promise<(Outage & { manager?: string; text: string }) | undefined> {
  let outage: Outage & { manager?: string };
  try {
    const [service] = await findInstalled(settings);
    if (!service) return undefined;
    outage = { ...(await explainOutage(service)), manager: service.manager.name };
  } catch (error) {
    outage = {
      cause: `the service manager does not answer: ${messageOf(error)}`,
      fix: 'try again in a login shell',
    };
  }
  return { ...outage, text: `${outage.cause}; fix: ${outage.fix}` };
}

export async function logs(settings: Settings, options: { follow?: boolean }): Promise<void> {
  const path = logFileIn(serviceFolder(settings));
  // A service that can't start at all writes nothing to its log, so the cause is added.
  const outage = (await runningProxy(settings)) ? undefined : await findOutage(settings);
  if (!existsSync(path))
    throw new Error(outage?.text ?? 'there is no log yet; it begins with: autoregistry up');
  let position = await sizeOfLog(path);
  for (const line of await lastLines(path, LOG_LINES, position)) print(line);
  if (outage) warn(outage.text);
  while (options.follow && process.stdout.writable) {
    await sleep(200);
    const size = await sizeOfLog(path);
    process.stdout.write(await readLog(path, size < position ? 0 : position, size));
    position = size;
  }
}
