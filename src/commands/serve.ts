import { startProxy } from '../app.js';
import { warnOfOpenAccess } from '../assembly/warnings.js';
import { pageOf, type ProxyDescription } from '../control/description.js';
import { messageOf } from '../errors.js';
import { keepLogSmall } from '../service/log-file.js';
import { SERVICE_LOG_VARIABLE } from '../settings/overrides.js';
import type { Settings } from '../settings/settings.js';
import type { Log } from '../status/log.js';
import { paint } from '../text/terminal.js';
import { VERSION } from '../version.js';
import { setUpCommands } from '../wiring/create-commands.js';

/** Windows has no SIGTERM, and sends SIGBREAK or SIGHUP for Ctrl+Break and a closed console. */
const SIGNALS: NodeJS.Signals[] =
  process.platform === 'win32' ? ['SIGINT', 'SIGBREAK', 'SIGHUP'] : ['SIGINT', 'SIGTERM'];
/** npm passes a terminal's Ctrl+C on, so one key press can arrive twice. */
const SAME_PRESS = 500;

function greet(about: ProxyDescription, settings: Settings, log: Log): void {
  const addresses = about.listen.map(
    ({ host = '', port }) => `${host.includes(':') ? `[${host}]` : host}:${port}`,
  );
  const fields = {
    listen: addresses,
    port: about.port,
    ca: about.caPath,
    dataDir: settings.dataDir,
    settings: settings.file,
  };
  log.info({ event: 'listening', ...fields }, `autoregistry ${VERSION} listening on ${addresses.join(', ')}`);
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

export async function serve(settings: Settings): Promise<void> {
  const deadline = new AbortController();
  let requestStop: () => void;
  const stopRequested = new Promise<void>((resolve) => {
    requestStop = () => void setImmediate(resolve);
    let firstAt: number | undefined;
    const onSignal = (): void => {
      firstAt ??= Date.now();
      if (Date.now() - firstAt > SAME_PRESS) deadline.abort();
      resolve();
    };
    for (const signal of SIGNALS) process.on(signal, onSignal);
  });

  const proxy = await startProxy(settings, () => requestStop());
  const logFile = process.env[SERVICE_LOG_VARIABLE];
  if (logFile) keepLogSmall(logFile);
  const { log } = proxy;
  // An uncaught error is logged and the proxy goes on, since a fault in one request must not end everybody's
  // tunnels.
  for (const fault of ['unhandledRejection', 'uncaughtException'] as const)
    process.on(fault, (error: unknown) => log.error({ err: error }, `internal error: ${messageOf(error)}`));
  greet((await proxy.operations.about())!, settings, log);
  warnOfOpenAccess(settings, log);
  await stopRequested;
  log.info(
    `shutting down; waiting up to ${settings.drainSeconds} s for transfers (signal again to stop now)`,
  );
  setTimeout(() => deadline.abort(), settings.drainSeconds * 1000).unref();
  await proxy.close(deadline.signal);
}
