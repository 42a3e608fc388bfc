import type { Check } from '../../../app/checks/check.js';
import type { Settings } from '../../../base/settings/settings.js';
import { warn } from '../output.js';
import { describeProxy, runningProxy } from '../running-proxy.js';
import { checkPort } from './machine-checks.js';
import { checkSameDaemon, checkService } from './service-checks.js';

const SIGNALS: NodeJS.Signals[] = ['SIGINT', 'SIGTERM'];

/** `doctor --live`. The proxy does the work; after one Ctrl-C this waits for it to clean up. */
export async function runLiveChecks(settings: Settings): Promise<Check[]> {
  const [proxy, operations] = [await describeProxy(settings), await runningProxy(settings)];
  if (!proxy.serving || !operations)
    return [await checkPort(proxy), ...(await checkService(settings, proxy))];
  const mismatch = await checkSameDaemon(proxy, 'fail');
  let interrupted = false;
  const interrupt = (): void => {
    warn('interrupted; removing the test image');
    interrupted = true;
    operations.cancelSelfTest().catch(() => undefined);
  };
  for (const signal of SIGNALS) process.once(signal, interrupt);
  try {
    const checks = [...mismatch, ...(await operations.selfTest())];
    return interrupted ? [...checks, { name: 'self-test', status: 'fail', detail: 'interrupted' }] : checks;
  } finally {
    for (const signal of SIGNALS) process.off(signal, interrupt);
  }
}
