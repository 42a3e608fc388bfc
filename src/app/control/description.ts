import { join } from 'node:path';
import { listenerNames } from '../../base/net/host-names.js';
import type { ListenAddress } from '../../base/net/own-port.js';
import { hashName } from '../../base/oci/digest.js';
import { hostnameOf } from '../../base/oci/reference.js';
import type { Settings } from '../../base/settings/settings.js';
import type { ProxyFacts } from '../../cluster/wiring/create-commands.js';
import type { DaemonAddress } from '../../docker/daemon/locate.js';
import type { RouteStatus } from '../../docker/delivery/push/route.js';
import type { LaptopStatus } from '../../team/gateway/links.js';
import type { LinkStatus } from '../../team/laptop/gateway-link.js';

/** What the running proxy was started with, which may differ from what a command would read. */
export interface ProxyDescription extends ProxyFacts, RouteStatus {
  listen: ListenAddress[];
  /** Hosts and patterns. */
  registries: string[];
  settingsFile?: string;
  /** The host names that a new CA must be limited to. */
  constrainTo?: string[];
  dockerHost?: string;
  distrustfulClients: string[];
  // The fields from here on come only from a running proxy, of version 0.2 or later.
  instance?: string;
  version?: string;
  pid?: number;
  /** `up` started it. */
  inBackground?: boolean;
  /** From `SERVICE_VARIABLES.id`. */
  serviceId?: string;
  node?: { path: string; version: string };
  /** The settings file has changes that need a restart. */
  needsRestart?: boolean;
  /** The daemon that it uses, which may not be the one that this shell would. */
  daemonAddress?: DaemonAddress;
  daemon?: { connected: boolean; text: string };
  /** Its link to a gateway, after `connect`. */
  link?: LinkStatus;
  /** At a gateway that takes builds, the laptops whose links it holds. */
  laptops?: LaptopStatus[];
  notices?: string[];
}

export const NOT_RUNNING = 'the proxy is not running; start it with: autoregistry up';

export const pageOf = ({ secure, port }: ProxyDescription): string =>
  `${secure ? 'https' : 'http'}://localhost:${port}/`;

/** An id for this proxy that stays the same across restarts, and differs from that of any other on the machine. */
export const ownerOf = ({ dataDir }: Pick<Settings, 'dataDir'>): string => hashName(dataDir).slice(0, 16);

/** The names that a new CA is limited to, if `ca.nameConstraints` asks for that. */
export function constraintsFor(settings: Settings): string[] | undefined {
  if (!settings.ca.nameConstraints) return undefined;
  // A constraint covers its subdomains, so a pattern needs only what follows its last wildcard.
  const hosts = settings.registries.defined().map(({ name }) => hostnameOf(name).replace(/^.*\*[^.]*\./, ''));
  return [
    ...new Set([
      ...hosts,
      'localhost',
      ...(settings.tls === true ? listenerNames(settings.access.hostnames) : []),
    ]),
  ];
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
