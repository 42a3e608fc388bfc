import { join } from 'node:path';
import type { ProxyFacts } from '../cluster/set-up.js';
import { isLoopback } from '../config/addresses.js';
import type { Settings } from '../config/settings.js';
import type { ListenAddress } from '../config/values.js';
import { hashName } from '../oci/digest.js';
import { hostnameOf } from '../oci/reference.js';
import type { Context } from '../status/context.js';
import type { Authority } from '../tls/authority.js';
import { listenerNames } from './listener-tls.js';

/** What the running proxy was started with, which may differ from what a command would read. */
export interface ProxyDescription extends ProxyFacts {
  listen: ListenAddress[];
  /** Hosts and patterns. */
  registries: string[];
  settingsFile?: string;
  /** The host names that a new CA must be limited to. */
  constrainTo?: string[];
  dockerHost?: string;
  distrustfulClients: string[];
  // Only a running proxy has the rest, and not one of version 0.1.
  instance?: string;
  version?: string;
  pid?: number;
  /** `up` started it. */
  inBackground?: boolean;
  daemon?: { connected: boolean; text: string };
  /** The way that builds take from the daemon, and why. */
  delivery?: string;
  notices?: string[];
}

export const NOT_RUNNING = 'the proxy is not running; start it with: autoregistry up';

export const pageOf = ({ secure, port }: ProxyDescription): string =>
  `${secure ? 'https' : 'http'}://localhost:${port}/`;

/** Tells this proxy from others on the machine, across its restarts. */
export const ownerOf = ({ dataDir }: Pick<Settings, 'dataDir'>): string => hashName(dataDir).slice(0, 16);

/** The names that a new CA is limited to, if `ca.nameConstraints` asks for that. */
export function constraintsFor(settings: Settings): string[] | undefined {
  if (!settings.ca.nameConstraints) return undefined;
  // A constraint covers its subdomains, so a pattern needs only what follows its last wildcard.
  const hosts = settings.registries.defined().map(({ name }) => hostnameOf(name).replace(/^.*\*[^.]*\./, ''));
  return [...new Set([...hosts, 'localhost', ...(settings.tls === true ? listenerNames(settings) : [])])];
}

export function describeSettings(settings: Settings, listen = settings.listen): ProxyDescription {
  return {
    port: listen[0]?.port ?? 0,
    listen,
    caPath: join(settings.certsDir, 'ca.crt'),
    secure: settings.tls !== false,
    registries: settings.registries.defined().map(({ name }) => name),
    settingsFile: settings.file,
    constrainTo: constraintsFor(settings),
    requiresLogin: Boolean(settings.access.users),
    dockerHost: settings.docker.host,
    distrustfulClients: [],
  };
}

export function warnOfForbiddenHosts({ settings, log }: Context, authority: Authority): void {
  const hosts = authority.forbidden(settings.registries.all().map(({ name }) => hostnameOf(name)));
  if (hosts.length > 0)
    log.warn(
      `the CA's name constraints rule out ${hosts.join(', ')}; make a new one with: autoregistry ca rotate`,
    );
}

export function warnOfOpenAccess({
  settings: { access, tls },
  log,
}: Pick<Context, 'settings' | 'log'>): void {
  const beyondDefault = access.clients.filter(
    ([address, bits]) => !isLoopback(address.toString()) || bits < 8,
  );
  if (beyondDefault.length === 0) return;
  const networks = beyondDefault.map(([address, bits]) => `${address.toString()}/${bits}`).join(', ');
  if (!access.users) {
    log.warn(
      `WARNING: OPEN WITHOUT A LOGIN to ${networks}. Anyone there can pull your local builds, pull with your registry credentials and tunnel through this machine. Set access.users.`,
    );
  } else if (!tls) log.warn(`logins from ${networks} cross the network in clear; set tls: true`);
}
