import { isLoopback } from '../../base/net/addresses.js';
import { hostnameOf } from '../../base/oci/reference.js';
import type { Settings } from '../../base/settings/settings.js';
import type { Log } from '../../base/status/log.js';
import type { Authority } from '../../base/tls/authority.js';

export function warnOfForbiddenHosts(settings: Settings, authority: Authority, log: Log): void {
  const hosts = authority.forbidden(settings.registries.all().map(({ name }) => hostnameOf(name)));
  if (hosts.length > 0)
    log.warn(
      { event: 'ca-constraints' },
      `the CA's name constraints rule out ${hosts.join(', ')}; make a new one with: autoregistry ca rotate`,
    );
}

export function warnOfOpenAccess({ access, tls }: Settings, log: Log): void {
  const beyondDefault = access.clients.filter(
    ([address, bits]) => !isLoopback(address.toString()) || bits < 8,
  );
  if (beyondDefault.length === 0) return;
  const networks = beyondDefault.map(([address, bits]) => `${address.toString()}/${bits}`).join(', ');
  if (!access.users) {
    log.warn(
      { event: 'open-access' },
      `WARNING: OPEN WITHOUT A LOGIN to ${networks}. Anyone there can pull your local builds, pull with your registry credentials and tunnel through this machine. Set access.users.`,
    );
  } else if (!tls)
    log.warn({ event: 'clear-logins' }, `logins from ${networks} cross the network in clear; set tls: true`);
}
