import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { startProxy } from '../../app/app.js';
import type { StopRequest } from '../../app/assembly/operations.js';
import { pageOf, type ProxyDescription } from '../../app/control/description.js';
import { findHolder } from '../../app/control/folder-lock.js';
import { messageOf } from '../../base/errors.js';
import { formatAddress } from '../../base/net/addresses.js';
import { SERVICE_VARIABLES } from '../../base/settings/overrides.js';
import type { Settings } from '../../base/settings/settings.js';
import type { Log } from '../../base/status/log.js';
import { paint } from '../../base/text/terminal.js';
import type { Timeouts } from '../../base/timeouts.js';
import { VERSION } from '../../base/version.js';
import { setUpCommands } from '../../cluster/wiring/create-commands.js';
import { serviceFolder } from '../service/definition.js';
import { keepLogSmall } from '../service/log-file.js';
import { isUnderWay } from '../service/transaction.js';
import { warn } from './output.js';

/** Windows has no SIGTERM, and sends SIGBREAK or SIGHUP for Ctrl+Break and a closed console. */
const SIGNALS: NodeJS.Signals[] =
  process.platform === 'win32' ? ['SIGINT', 'SIGBREAK', 'SIGHUP'] : ['SIGINT', 'SIGTERM'];
/** npm passes a terminal's Ctrl+C on, so one key press can arrive twice. */
const SAME_PRESS = 500;

function greet(about: ProxyDescription, settings: Settings, log: Log): void {
  const addresses = about.listen.map(formatAddress);
  const fields = {
    listen: addresses,
    port: about.port,
    ca: about.caPath,
    dataDir: settings.dataDir,
    settings: settings.file,
  };
  log.info({ event: 'listening', ...fields }, `autoregistry ${VERSION} listening on ${addresses.join(', ')}`);
  if (about.inBackground)
    log.info(
      { event: 'service' },
      'this is the service that `autoregistry up` installed; to remove it: autoregistry down',
    );
  if (settings.log.format === 'json') return;
  const facts = [
    ['Status page', pageOf(about)],
    ['Intercepting', about.registries.join(', ')],
    ['CA', about.caPath],
    ['Store', settings.store.registry?.href ?? settings.dataDir],
    ['Settings', settings.file ?? 'defaults'],
  ].map(([name = '', value]) => `  ${paint('dim', name.padEnd(13))} ${value}`);
  const commands = setUpCommands(about).map(
    ({ title, command }) => `  ${paint('dim', `${title}:`)}\n    ${command}`,
  );
  process.stdout.write(`\n${facts.join('\n')}\n\n${commands.join('\n')}\n\n`);
}

/** Serves until it is asked to stop, and says how it was asked. */
async function serveOnce(
  settings: Settings,
  timeouts: Timeouts,
  signalled: Promise<unknown>,
  stopNow: AbortSignal,
): Promise<StopRequest> {
  let requestStop: (how: StopRequest) => void;
  const stopRequested = new Promise<StopRequest>(
    (resolve) => (requestStop = (how) => void setImmediate(resolve, how)),
  );
  const proxy = await startProxy(settings, {
    timeouts,
    output: (line) => process.stdout.write(line),
    requestStop: requestStop!,
  });
  const { log } = proxy;
  // An uncaught error is logged and the proxy goes on, since a fault in one request must not end everybody's
  // tunnels.
  for (const fault of ['unhandledRejection', 'uncaughtException'] as const)
    process
      .removeAllListeners(fault)
      .on(fault, (error: unknown) =>
        log.error({ event: 'internal-error', err: error }, `internal error: ${messageOf(error)}`),
      );
  greet((await proxy.operations.about())!, settings, log);
  const how = await Promise.race([stopRequested, signalled.then(() => 'stop' as const)]);
  const why = how === 'stop' ? 'shutting down' : 'making way for the service';
  log.info(
    { event: 'stopping' },
    `${why}; waiting up to ${settings.drainSeconds} s for transfers (signal again to stop now)`,
  );
  const deadline = new AbortController();
  stopNow.addEventListener('abort', () => deadline.abort());
  setTimeout(() => deadline.abort(), settings.drainSeconds * 1000).unref();
  await proxy.close(deadline.signal);
  return how;
}

export async function serve(settings: Settings, timeouts: Timeouts): Promise<void> {
  const [stop, stopNow] = [new AbortController(), new AbortController()];
  let firstAt: number | undefined;
  const onSignal = (): void => {
    firstAt ??= Date.now();
    (Date.now() - firstAt > SAME_PRESS ? stopNow : stop).abort();
  };
  for (const signal of SIGNALS) process.on(signal, onSignal);
  const signalled = once(stop.signal, 'abort');
  const logFile = process.env[SERVICE_VARIABLES.log];
  if (logFile) keepLogSmall(logFile);

  while ((await serveOnce(settings, timeouts, signalled, stopNow.signal)) === 'stand by') {
    while (!stop.signal.aborted && (await isUnderWay(serviceFolder(settings)))) await sleep(100);
    if (stop.signal.aborted || (await findHolder(settings.dataDir))) return;
    warn('the service did not start, so this proxy goes on');
  }
}
