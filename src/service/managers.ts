import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdir, rm, writeFile } from 'node:fs/promises';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import type { Service } from './definition.js';
import { launchdPlist, systemdUnit } from './unit-files.js';

export type ManagerName = 'systemd' | 'launchd' | 'windows' | 'detached';

/** A service manager that keeps the proxy running, without root. */
export interface Manager {
  /** Tells the user when this manager starts the proxy again. */
  promise: string;
  start(service: Service): Promise<void>;
  /** Stops it, and takes away all that `start` put in place. */
  stop(service: Service): Promise<void>;
}

async function run(program: string, ...args: string[]): Promise<void> {
  await promisify(execFile)(program, args, { timeout: 120_000, windowsHide: true }).catch(
    (cause: Error & { stderr?: string }) => {
      throw new Error(`${program} ${args.join(' ')} failed: ${cause.stderr?.trim() || cause.message}`, {
        cause,
      });
    },
  );
}

const succeeds = (...command: Parameters<typeof run>): Promise<boolean> =>
  run(...command).then(
    () => true,
    () => false,
  );

/** Writes a file that only the user can read, since a service's variables may hold passwords. */
async function writePrivate(path: string, text: string): Promise<void> {
  await mkdir(dirname(path), { recursive: true });
  await rm(path, { force: true });
  await writeFile(path, text, { mode: 0o600 });
}

const unitPath = ({ name }: Service): string =>
  join(process.env.XDG_CONFIG_HOME || join(homedir(), '.config'), 'systemd/user', `${name}.service`);

const systemd: Manager = {
  promise:
    'systemd starts it again after a crash and at each login; to run it while you are logged out: loginctl enable-linger',
  async start(service) {
    await writePrivate(unitPath(service), systemdUnit(service));
    await run('systemctl', '--user', 'daemon-reload');
    await run('systemctl', '--user', 'enable', '--now', `${service.name}.service`);
  },
  async stop(service) {
    await succeeds('systemctl', '--user', 'disable', '--now', `${service.name}.service`);
    await rm(unitPath(service), { force: true });
    await succeeds('systemctl', '--user', 'daemon-reload');
  },
};

const plistPath = ({ name }: Service): string => join(homedir(), 'Library/LaunchAgents', `${name}.plist`);
const launchdDomain = (): string => `gui/${process.getuid?.()}`;

const launchd: Manager = {
  promise: 'launchd starts it again after a crash and at each login',
  async start(service) {
    await writePrivate(plistPath(service), launchdPlist(service));
    const command = ['launchctl', 'bootstrap', launchdDomain(), plistPath(service)] as const;
    // `bootout` returns before the old job has gone, so the first tries may fail.
    for (let tries = 0; tries < 5; tries++, await sleep(1000)) if (await succeeds(...command)) return;
    await run(...command);
  },
  async stop(service) {
    await succeeds('launchctl', 'bootout', `${launchdDomain()}/${service.name}`);
    await rm(plistPath(service), { force: true });
  },
};

const SUPERVISOR = fileURLToPath(new URL('supervisor.js', import.meta.url));

const detached: Manager = {
  promise:
    "there is no service manager here, so it comes back after a crash but won't outlive a reboot; run `autoregistry up` again then",
  async start({ command, folder }) {
    const options = { cwd: folder, detached: true, stdio: 'ignore', windowsHide: true } as const;
    const supervisor = spawn(command[0]!, [SUPERVISOR, folder], options);
    await once(supervisor, 'spawn');
    supervisor.unref();
  },
  // The supervisor ends when it finds its record gone.
  stop: () => Promise.resolve(),
};

const RUN_KEY = 'HKCU\\Software\\Microsoft\\Windows\\CurrentVersion\\Run';

/**
 * Starts at login through the registry's Run key, since a scheduled task would need an administrator. The supervisor
 * restarts it after a crash.
 */
const windows: Manager = {
  promise: 'it starts again after a crash and at each login',
  async start(service) {
    const line = `conhost.exe --headless "${service.command[0]}" "${SUPERVISOR}" "${service.folder}"`;
    await run('reg', 'add', RUN_KEY, '/v', service.name, '/t', 'REG_SZ', '/d', line, '/f');
    await detached.start(service);
  },
  async stop({ name }) {
    await succeeds('reg', 'delete', RUN_KEY, '/v', name, '/f');
  },
};

export const MANAGERS: Record<ManagerName, Manager> = { systemd, launchd, windows, detached };

export async function findManager(platform = process.platform): Promise<ManagerName> {
  if (platform === 'win32') return 'windows';
  if (platform === 'darwin')
    return (await succeeds('launchctl', 'print', launchdDomain())) ? 'launchd' : 'detached';
  return (await succeeds('systemctl', '--user', 'show-environment')) ? 'systemd' : 'detached';
}
