import { join } from 'node:path';
import type { ProxyFacts } from '../cluster/set-up.js';
import type { Settings } from '../config/settings.js';
import type { ListenAddress } from '../config/values.js';
import { hostnameOf } from '../oci/reference.js';
import type { Context } from '../status/context.js';
import type { Authority } from '../tls/authority.js';
import { listenerNames } from './listener-tls.js';

/** What the running proxy was started with, which may differ from what a command would read. */
export interface ProxyDescription extends ProxyFacts {
  listen: ListenAddress[];
  registries: string[];
  /** The host names that a new CA must be limited to. */
  constrainTo?: string[];
  requiresLogin: boolean;
  dockerHost?: string;
  distrustfulClients: string[];
}

/** The names that a new CA is limited to, if `ca.nameConstraints` asks for that. */
export function constraintsFor(settings: Settings): string[] | undefined {
  if (!settings.ca.nameConstraints) return undefined;
  const hosts = settings.registries.all().map(({ name }) => hostnameOf(name));
  return [...new Set([...hosts, 'localhost', ...(settings.tls === true ? listenerNames(settings) : [])])];
}

export function describeSettings(settings: Settings, listen = settings.listen): ProxyDescription {
  return {
    port: listen[0]?.port ?? 0,
    listen,
    caPath: join(settings.certsDir, 'ca.crt'),
    secure: settings.tls !== false,
    registries: settings.registries.all().map(({ name }) => name),
    constrainTo: constraintsFor(settings),
    requiresLogin: Boolean(settings.access.users),
    dockerHost: settings.docker.host,
    distrustfulClients: [],
  };
}

export async function warnOfForbiddenHosts({ settings, log }: Context, authority: Authority): Promise<void> {
  const hosts = await authority.forbidden(settings.registries.all().map(({ name }) => hostnameOf(name)));
  if (hosts.length > 0)
    log.warn(
      `the CA's name constraints rule out ${hosts.join(', ')}; make a new one with: autoregistry ca rotate`,
    );
}
