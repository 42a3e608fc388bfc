import { existsSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { NOT_RUNNING, pageOf, type ProxyDescription } from '../control/description.js';
import { logFileOf } from '../service/definition.js';
import { bringUp, takeDown, type UpResult } from '../service/lifecycle.js';
import { readLog, sizeOfLog } from '../service/log-file.js';
import { MANAGERS } from '../service/managers.js';
import type { Settings } from '../settings/settings.js';
import { report, type Reporting, warn } from './output.js';
import { describeProxy, runningProxy } from './running-proxy.js';

const TAIL = { bytes: 200_000, lines: 200 };

function describeUp({ change, manager, proxy }: UpResult): string {
  const what = {
    started: 'is up',
    replaced: 'is up, in place of the proxy that was running,',
    running: 'is already up',
    newer: 'is newer than this command, and stays up',
  }[change];
  return `autoregistry ${proxy.version} ${what} at ${pageOf(proxy)}${manager ? `\n  ${MANAGERS[manager].promise}` : ''}`;
}

export async function up(settings: Settings, options: Reporting): Promise<void> {
  const result = await bringUp(settings);
  const {
    change,
    manager,
    proxy: { version, port, pid },
  } = result;
  report(options, { change, manager, version, port, pid }, () => describeUp(result));
}

/** Runs `up` unless a current proxy is running already. With `--no-up`, it throws in that case. */
export async function ensureUp(settings: Settings, options: { up?: boolean }): Promise<ProxyDescription> {
  const proxy = await describeProxy(settings);
  if (proxy.serving && proxy.version) return proxy;
  if (options.up === false)
    throw new Error(
      proxy.serving ? 'the running proxy is an older version; replace it with: autoregistry up' : NOT_RUNNING,
    );
  warn(`${proxy.serving ? 'an older proxy is' : 'no proxy is'} running, so this runs: autoregistry up`);
  const result = await bringUp(settings);
  process.stderr.write(`${describeUp(result)}\n`);
  return result.proxy;
}

export async function down(settings: Settings, options: Reporting): Promise<void> {
  const statuses = await (await runningProxy(settings))?.clusters().catch(() => undefined);
  const clusters = statuses?.map(({ name }) => name) ?? [];
  const stopped = await takeDown(settings);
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

export async function logs(settings: Settings, options: { follow?: boolean }): Promise<void> {
  const path = logFileOf(settings);
  if (!existsSync(path)) throw new Error('there is no log yet; it begins with: autoregistry up');
  let position = await sizeOfLog(path);
  const lines = (await readLog(path, Math.max(0, position - TAIL.bytes), position)).split('\n');
  process.stdout.write(
    lines
      .slice(position > TAIL.bytes ? 1 : 0)
      .slice(-TAIL.lines - 1)
      .join('\n'),
  );
  while (options.follow && process.stdout.writable) {
    await sleep(200);
    const size = await sizeOfLog(path);
    process.stdout.write(await readLog(path, size < position ? 0 : position, size));
    position = size;
  }
}
