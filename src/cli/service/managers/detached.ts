import { rm } from 'node:fs/promises';
import { connect } from 'node:net';
import { dirname, join } from 'node:path';
import { findHolder } from '../../../app/control/folder-lock.js';
import { eventually } from '../../../base/async/deadline.js';
import { hashName } from '../../../base/oci/digest.js';
import { startDetached } from '../../../base/os/programs.js';
import { logFileIn } from '../definition.js';
import { POLL } from '../holder.js';
import { LAUNCHER } from '../package-copy.js';
import { type Manager, type Program, readDefinition, type Slot, writeDefinition } from './manager.js';
import { parseServiceFile, type ServiceFile, serviceFileIn, supervisorLockIn } from './supervisor-files.js';

const START_PATIENCE = 30_000;

const socketOf = ({ folder }: Slot): Promise<string | undefined> => findHolder(supervisorLockIn(folder));

/** The supervisor in the package that a service runs. */
export function supervisorOf({ command }: Program): string {
  const launcher = command.find((word) => word.endsWith(LAUNCHER));
  return join(launcher ? dirname(launcher) : join(dirname(command[1] ?? ''), 'service'), 'supervisor.js');
}

/** For a system with no service manager: our own supervisor, started in the background. */
export const detached: Manager = {
  name: 'detached',
  promise:
    "there is no service manager here, so it comes back after a crash but won't outlive a reboot; run `autoregistry up` again then",
  isAvailable: () => Promise.resolve(true),
  render(slot, program) {
    const service = { ...slot, ...program, logFile: logFileIn(slot.folder) };
    const file: ServiceFile = { id: hashName(JSON.stringify(service)), manager: this.name, service };
    return JSON.stringify(file, undefined, 2);
  },
  async read(slot) {
    const text = (await readDefinition(serviceFileIn(slot.folder))) ?? '';
    const file = parseServiceFile(text);
    if (file?.manager !== this.name || file.service.name !== slot.name) return undefined;
    const { command, env } = file.service;
    return { command, env, text, enabled: true, active: Boolean(await socketOf(slot)) };
  },
  write: ({ folder }, { text }) => writeDefinition(serviceFileIn(folder), text),
  remove: ({ folder }) => rm(serviceFileIn(folder), { force: true }),
  async start(slot) {
    const file = parseServiceFile(await readDefinition(serviceFileIn(slot.folder)));
    if (!file) throw new Error(`${serviceFileIn(slot.folder)} is gone`);
    if (await socketOf(slot)) return;
    const supervisor = await startDetached([supervisorOf(file.service), slot.folder], slot.folder);
    // Until it has its lock it can't be told to stop. The first release's takes none, and so its proxy is looked for.
    const hasBegun = async (): Promise<boolean> =>
      supervisor.exitCode !== null ||
      Boolean((await socketOf(slot)) ?? (await findHolder(dirname(slot.folder))));
    await eventually(START_PATIENCE, hasBegun, POLL);
    if (supervisor.exitCode) throw new Error(`${supervisorOf(file.service)} does not run`);
  },
  async stop(slot) {
    const socket = await socketOf(slot);
    if (!socket) return;
    connect(socket)
      .on('error', () => undefined)
      .end('stop');
    if (!(await eventually((slot.stopSeconds + 5) * 1000, async () => !(await socketOf(slot)), POLL)))
      throw new Error('its supervisor does not stop');
  },
};
