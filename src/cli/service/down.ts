import { existsSync } from 'node:fs';
import { rmdir } from 'node:fs/promises';
import { join } from 'node:path';
import { findHolder } from '../../app/control/folder-lock.js';
import { messageOf } from '../../base/errors.js';
import type { Settings } from '../../base/settings/settings.js';
import { serviceFolder, slotsFor } from './definition.js';
import { stopHolder } from './holder.js';
import { removeUnusedCopies } from './package-copy.js';
import { observe, stopService, uninstall } from './steps.js';
import { Transaction } from './transaction.js';

export interface DownResult {
  /** False if there was neither a service nor a proxy. */
  stopped: boolean;
  warnings: string[];
}

/** `autoregistry down`: removes the service, and stops the proxy. */
export async function takeDown(settings: Settings): Promise<DownResult> {
  const [{ dataDir }, folder] = [settings, serviceFolder(settings)];
  const madeForLock = [join(folder, 'run'), folder, dataDir].filter((path) => !existsSync(path));
  try {
    return await Transaction.run(folder, async (transaction) => {
      const [before, holder] = [await observe(settings), await findHolder(dataDir)];
      for (const service of before.services) {
        await stopService(transaction, service, before);
        await uninstall(transaction, service);
      }
      transaction.throwIfInterrupted();
      await stopHolder(dataDir, slotsFor(settings)[0].stopSeconds);
      const warnings: string[] = [];
      for (const { dataDir: own } of before.services)
        await removeUnusedCopies(serviceFolder({ dataDir: own }), []).catch((error: unknown) =>
          warnings.push(`could not remove the service's files: ${messageOf(error)}`),
        );
      return { stopped: before.services.length > 0 || Boolean(holder), warnings };
    });
  } finally {
    for (const path of madeForLock) await rmdir(path).catch(() => undefined);
  }
}
