import { rm } from 'node:fs/promises';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { eventually } from '../../../base/async/deadline.js';
import { runSystem, succeeds } from '../../../base/os/programs.js';
import { parsePlist, renderPlist } from './launchd-plist.js';
import { type Manager, readDefinition, type Slot, writeDefinition } from './manager.js';

const BOOTSTRAP_TRIES = 3;
/** launchctl's exit codes for a domain or a service that it does not have. */
const NOT_THERE = [112, 113, 125];

const launchctl = (...args: string[]): Promise<string> => runSystem(['launchctl', ...args]);
const domain = (): string => `gui/${process.getuid?.()}`;
const targetOf = ({ name }: Slot): string => `${domain()}/${name}`;
const pathOf = ({ name }: Slot): string => join(homedir(), 'Library', 'LaunchAgents', `${name}.plist`);

const exists = (target: string): Promise<boolean> =>
  launchctl('print', target).then(
    () => true,
    (error: Error & { cause: { code: number } }) => {
      if (NOT_THERE.includes(error.cause.code)) return false;
      throw error;
    },
  );

/** The user can switch a login item off in System Settings. launchd remembers that, also after its file is removed. */
async function isDisabled({ name }: Slot): Promise<boolean> {
  if (!(await exists(domain()))) return false;
  return new RegExp(`"${name}"\\s*=>\\s*(disabled|true)`).test(await launchctl('print-disabled', domain()));
}

export const launchd: Manager = {
  name: 'launchd',
  promise: 'launchd starts it again after a crash and at each login',
  isAvailable: () => exists(domain()),
  render: renderPlist,
  async read(slot) {
    const [text = '', active] = [await readDefinition(pathOf(slot)), await exists(targetOf(slot))];
    if (!text && !active) return undefined;
    return { ...parsePlist(text), text, active, enabled: !(await isDisabled(slot)) };
  },
  async write(slot, { text, enabled }) {
    await writeDefinition(pathOf(slot), text);
    if (enabled === (await isDisabled(slot))) await launchctl(enabled ? 'enable' : 'disable', targetOf(slot));
  },
  remove: (slot) => rm(pathOf(slot), { force: true }),
  async start(slot) {
    if (await exists(targetOf(slot))) return;
    // For a disabled label, `bootstrap` would only say "Input/output error".
    if (await isDisabled(slot)) throw new Error('it is switched off as a login item');
    const bootstrap = (): Promise<string> => launchctl('bootstrap', domain(), pathOf(slot));
    // It fails in the same way for a moment after a `bootout`.
    for (let tries = 1; tries < BOOTSTRAP_TRIES; tries++, await sleep(1000))
      if (await succeeds(bootstrap())) return;
    await bootstrap();
  },
  async stop(slot) {
    const isGone = async (): Promise<boolean> => !(await exists(targetOf(slot)));
    if (await isGone()) return;
    // `bootout` may return, or fail with "Operation now in progress", while the proxy finishes its transfers.
    await launchctl('bootout', targetOf(slot)).catch((error: Error) => {
      if (!/in progress/.test(error.message)) throw error;
    });
    if (!(await eventually((slot.stopSeconds + 5) * 1000, isGone)))
      throw new Error('launchd did not stop it');
  },
};
