import { createServer } from 'node:net';
import { findHolder, FolderInUse, lockFolder } from '../../app/control/folder-lock.js';
import { eventually } from '../../base/async/deadline.js';
import { messageOf } from '../../base/errors.js';

const SIGNALS: NodeJS.Signals[] = ['SIGINT', 'SIGTERM', 'SIGHUP'];
const OTHER_COMMAND_PATIENCE = 3 * 60_000;

export interface Undo {
  /** What it does, to follow "could not". */
  what: string;
  run(): Promise<unknown>;
}

/** A series of changes to the service that either all happen, or are all undone. */
export class Transaction {
  private readonly undos: Undo[] = [];
  private readonly undosAfterUnlock: Undo[] = [];
  private interrupted = false;

  /**
   * Runs `work` while no other command changes the service in `folder`. After a failure or Ctrl-C it undoes the steps,
   * and throws an error that also says what could not be undone.
   */
  static async run<T>(folder: string, work: (transaction: Transaction) => Promise<T>): Promise<T> {
    const [transaction, unlock] = [new Transaction(), await lock(folder)];
    const interrupt = (): void => void (transaction.interrupted = true);
    for (const signal of SIGNALS) process.on(signal, interrupt);
    try {
      return await work(transaction);
    } catch (cause) {
      const { undos, undosAfterUnlock, interrupted } = transaction;
      const failures = await undoAll(undos);
      await unlock();
      failures.push(...(await undoAll(undosAfterUnlock)));
      const outcome =
        failures.length > 0
          ? failures
          : [undos.length > 0 ? 'all is as it was before' : 'nothing was changed'];
      throw new Error([interrupted ? 'interrupted' : messageOf(cause), ...outcome].join('; '), { cause });
    } finally {
      await unlock();
      for (const signal of SIGNALS) process.off(signal, interrupt);
    }
  }

  /** The undo is noted first, since a step that fails may have done a part of its job. */
  async step<T>(change: () => Promise<T>, undo: Undo): Promise<T> {
    this.throwIfInterrupted();
    this.undos.unshift(undo);
    return change();
  }

  /** Notes an undo that has to wait until the lock is released. */
  undoAfterUnlock(undo: Undo): void {
    this.undosAfterUnlock.unshift(undo);
  }

  throwIfInterrupted(): void {
    if (this.interrupted) throw new Error('interrupted');
  }
}

/** Whether a command is changing the service in `folder` just now. */
export const isUnderWay = async (folder: string): Promise<boolean> => Boolean(await findHolder(folder));

async function lock(folder: string): Promise<() => Promise<unknown>> {
  const server = createServer((socket) => socket.destroy());
  const tryLock = (): Promise<boolean> =>
    lockFolder(folder, server).then(
      () => true,
      (error: unknown) => {
        if (error instanceof FolderInUse) return false;
        throw error;
      },
    );
  if (!(await eventually(OTHER_COMMAND_PATIENCE, tryLock)))
    throw new Error('another `autoregistry up` or `down` is still running; end it, and try again');
  return () => new Promise((closed) => server.close(closed));
}

/** Runs every undo, and gives what failed. */
async function undoAll(undos: Undo[]): Promise<string[]> {
  const failures: string[] = [];
  for (const undo of undos)
    await undo.run().catch((error: unknown) => failures.push(`could not ${undo.what}: ${messageOf(error)}`));
  return failures;
}
