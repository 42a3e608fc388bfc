import { codeOf, messageOf, orUndefined } from '../../base/errors.js';
import { isService } from '../../base/settings/overrides.js';
import type { Daemon } from '../../docker/daemon/daemon.js';
import { SshFailure } from '../../docker/daemon/http-agent.js';
import type { RouteStatus } from '../../docker/delivery/push/route.js';
import type { Check } from './check.js';

/** By what a daemon's address holds, the command that starts it. */
const START_COMMANDS: [RegExp, string][] = [
  [/colima/, 'colima start'],
  [/orbstack/, 'orb start'],
  [/\/\.rd\//, 'rdctl start'],
  [/podman.*machine|machine.*podman|\/T\/podman\//, 'podman machine start'],
  [/^unix:\/\/\/run\/user\/.*podman/, 'systemctl --user start podman.socket'],
  [/^unix:\/\/\/run\/podman/, 'sudo systemctl start podman.socket'],
  [/^unix:\/\/\/run\/user\//, 'systemctl --user start docker'],
  [/\.docker\/(run|desktop)\/|dockerDesktop|com\.docker\.docker/, 'docker desktop start'],
  [/^(tcp|ssh):/, 'check that its host is up and in reach'],
];

/** What to do about a daemon that can't be reached. `url` is undefined if nothing names the daemon. */
export function daemonFix(
  error: unknown,
  url: string | undefined,
  { platform, inService } = { platform: process.platform, inService: isService() },
): string {
  const { cause } = error as Error;
  if (codeOf(cause) === 'EACCES' && platform === 'linux') {
    const join = 'sudo usermod -aG docker "$USER"';
    // systemd keeps the groups that it started with, for as long as the user has any session.
    return inService
      ? `${join}; a service gets that group only after a reboot, or: loginctl terminate-user "$USER"`
      : join;
  }
  if (cause instanceof SshFailure && cause.needsPrompt)
    return `make ssh work with no prompt, as with ssh-add${inService ? ', and run autoregistry up in that shell' : ''}`;
  const usual =
    platform === 'linux' ? 'sudo systemctl start docker' : 'start the program that runs your Docker';
  const start = START_COMMANDS.find(([pattern]) => pattern.test(url ?? ''))?.[1] ?? usual;
  return `${start}; or pick another daemon: docker context use NAME`;
}

export async function checkDaemon(daemon: Daemon): Promise<Check> {
  const name = 'daemon';
  if (!daemon.enabled) return { name, status: 'ok', detail: 'none is wanted (docker.host: none)' };
  try {
    const engine = await daemon.engine();
    // The connection may be an old one, to a daemon that hangs now.
    await engine.json({ path: '/version' });
    const { url, source } = engine.address;
    return {
      name,
      status: 'ok',
      detail: `${engine.isPodman ? 'Podman' : 'Docker'} ${engine.version} at ${url} (${source})`,
    };
  } catch (error) {
    const addresses = orUndefined(() => daemon.cliAddresses());
    const url = addresses?.length === 1 ? addresses[0]?.url : undefined;
    return { name, status: 'fail', detail: messageOf(error), fix: daemonFix(error, url) };
  }
}

export function checkDelivery({ delivery: detail, relayFailure }: RouteStatus): Check[] {
  if (!detail) return [];
  const name = 'delivery';
  if (!relayFailure) return [{ name, status: 'ok', detail }];
  const fix = /sysbox|network namespace with the host/.test(relayFailure)
    ? "Docker Desktop's Enhanced Container Isolation forbids the relay; builds still arrive, by export. To stop trying, set docker.relayImage: none"
    : 'set docker.relayImage to an image with socat that the daemon has or can pull';
  return [{ name, status: 'warn', detail, fix }];
}
