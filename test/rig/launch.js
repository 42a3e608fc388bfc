// The two ways to run a proxy. Each gives its port, its log so far, and a way to stop it.
import { join } from 'node:path';
import { root } from './engines.js';
import { start, waitFor } from './processes.js';

/** It reads this process's environment, and it sees later changes to `timeouts`. */
export async function launchHere(config, timeouts) {
  const { startProxy } = await import('../../dist/app/app.js');
  const { loadSettings } = await import('../../dist/base/settings/settings.js');
  const settings = await loadSettings({ config });
  let [log, isEnded, stopping] = ['', false];
  const close = (deadline) => (stopping ??= session.close(deadline));
  async function stop(signal) {
    if (signal === 'SIGKILL') throw new Error('only a proxy with ownProcess can be killed');
    await close(AbortSignal.timeout(settings.drainSeconds * 1000));
  }
  const output = (line) => isEnded || (log += line);
  const session = await startProxy(settings, { timeouts, output, requestStop: () => stop() });
  return {
    port: (await session.operations.about()).port,
    log: () => log,
    stop,
    /** Cuts it off, and its log with it, as a kill does to a process. */
    end() {
      isEnded = true;
      return close(AbortSignal.abort());
    },
  };
}

/** Without `command`, it is the product's `serve` with these timeouts. */
export async function launchProcess(command, timeouts, options) {
  const serve = command
    ? [...command, 'serve']
    : [process.execPath, join(root, 'test/rig/serve.js'), JSON.stringify(timeouts)];
  const handle = start(serve, options);
  const log = () => handle.stdout.slice(0, handle.stdout.lastIndexOf('\n') + 1);
  const listening = await waitFor(
    () => `the proxy: ${handle.output}`,
    () => /^.*"event":"listening".*$/m.exec(log()) ?? handle.child.exitCode !== null,
  );
  if (listening === true) throw new Error(`the proxy did not start: ${(await handle.closed, handle.output)}`);
  return {
    port: JSON.parse(listening[0]).port,
    process: handle,
    log,
    stop: (signal) => handle.stop(signal),
    async end() {
      await handle.stop('SIGKILL');
      if (handle.stderr) throw new Error(`the proxy had a fault: ${handle.stderr}`);
    },
  };
}
