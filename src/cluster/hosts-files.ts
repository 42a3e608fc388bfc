import { posix } from 'node:path';
import { parseHttpUrl } from '../config/values.js';
import { normalizeHost } from '../oci/reference.js';
import {
  formatToml,
  hostsFolder,
  legacyHosts,
  parseToml,
  registriesWithLogin,
  type TomlTable,
} from './containerd-config.js';
import { folderFor, type HostFolder, OUR_MARK, type Survey } from './survey.js';

/** Shows a gateway that the request comes from a node that `attach` wired. */
export const NODE_HEADER = 'x-autoregistry-node';
/** Asks for the daemon's builds and nothing else, so that the node's own hosts come next. */
export const BUILDS_ONLY_HEADER = 'x-autoregistry-builds-only';

export interface HostsPlan {
  server: string;
  caFile?: string;
  token?: string;
  registries: string[];
  /** Any other host may be intercepted too, by a pattern or by `docker.followBuilds`. */
  catchAll: boolean;
  /** The node may reach this registry where the proxy can't. */
  nodeReaches(registry: string): boolean;
}

export interface HostsFile {
  registry: string;
  path: string;
  text: string;
  /** `keptOwn`: the node's own ways come after the proxy's builds. `setAside`: its own file is unreadable. */
  own?: 'keptOwn' | 'setAside';
}

const hostsIn = (table: TomlTable): Record<string, TomlTable> =>
  (table.host ?? {}) as Record<string, TomlTable>;
const isOwnCertificate = (name: string): boolean => !name.startsWith('autoregistry');

/** The URLs that a hosts.toml names, in the order that containerd tries them. */
export function urlsIn(text = ''): URL[] {
  const table = parseToml(text) ?? {};
  return [...Object.keys(hostsIn(table)), table.server].flatMap(
    (url) => (typeof url === 'string' && parseHttpUrl(url)) || [],
  );
}

/** Paths in a hosts.toml are relative to its folder, which `_default`'s settings leave. */
function anchored(table: TomlTable, folder: string): TomlTable {
  const anchor = (value: unknown): unknown =>
    Array.isArray(value)
      ? value.map(anchor)
      : typeof value === 'string' && value
        ? posix.resolve(folder, value)
        : value;
  const entry = (keys: TomlTable): TomlTable =>
    Object.fromEntries(
      Object.entries(keys).map(([key, value]) => [
        key,
        key === 'ca' || key === 'client' ? anchor(value) : value,
      ]),
    );
  return {
    ...entry(table),
    host: Object.fromEntries(Object.entries(hostsIn(table)).map(([url, keys]) => [url, entry(keys)])),
  };
}

/** What containerd would make of a folder without us. Nothing, if its hosts.toml is unreadable. */
function ownSettings({ own, path, certificates }: HostFolder): TomlTable | undefined {
  const named = (suffix: string): string[] => certificates.filter((name) => name.endsWith(suffix));
  const client = named('.cert').map((name) => [name, named(name.replace(/cert$/, 'key'))[0] ?? '']);
  const loose = {
    ...(named('.crt').length > 0 && { ca: named('.crt') }),
    ...(client.length > 0 && { client }),
  };
  const table = own === undefined ? loose : parseToml(own);
  return table && anchored(table, path);
}

/** Whether they do more than send containerd to the registry itself. */
function matter({ host, server, capabilities, ca, ...rest }: TomlTable, registry: string): boolean {
  const isItself = (url: string): boolean =>
    !url.startsWith('http:') && normalizeHost(parseHttpUrl(url)?.host ?? '') === registry;
  const addsTrust = [ca ?? []]
    .flat()
    .some((file) => typeof file === 'string' && isOwnCertificate(posix.basename(file)));
  const elsewhere = typeof server === 'string' && !isItself(server);
  return (
    addsTrust ||
    elsewhere ||
    Object.keys({ ...rest, ...hostsIn({ host }) }).length > 0 ||
    (Boolean(capabilities) && !server)
  );
}

/**
 * The proxy is the registry's only server, since containerd would go on from a mirror that failed to an old image.
 * Where the node has ways of its own they stay, behind an entry that asks the proxy for builds alone.
 */
function render(plan: HostsPlan, own: TomlTable, keepOwn: boolean): TomlTable {
  const entry = (more: Record<string, string> = {}): TomlTable => {
    const header = { ...(plan.token && { [NODE_HEADER]: plan.token }), ...more };
    return {
      capabilities: ['pull', 'resolve'],
      ...(plan.caFile && { ca: plan.caFile }),
      ...(Object.keys(header).length > 0 && { header }),
    };
  };
  if (!keepOwn) return { server: plan.server, ...entry(), host: {} };
  const builds = { [`${plan.server}/v2`]: entry({ [BUILDS_ONLY_HEADER]: 'true' }) };
  const theirs = Object.entries(hostsIn(own)).filter(
    ([url]) => parseHttpUrl(url)?.origin !== new URL(plan.server).origin,
  );
  return { ...own, host: { ...builds, ...Object.fromEntries(theirs), [plan.server]: entry() } };
}

/** Every hosts.toml that a wired node should have from us. */
export function planHostsFiles(survey: Survey, plan: HostsPlan): HostsFile[] {
  const legacy = legacyHosts(survey.ownConfig ?? survey.config);
  const logins = registriesWithLogin(survey.config);
  const intercepted = [...plan.registries, ...(plan.catchAll ? ['_default'] : [])];
  return [...new Set([...intercepted, ...legacy.keys()])].map((registry) => {
    const path = `${hostsFolder(survey)}/${registry.replace(/:(\d+)$/, '_$1_')}/hosts.toml`;
    const folder = folderFor(
      survey,
      registry,
      ({ own, certificates }) => own !== undefined || certificates.length > 0,
    );
    const own = legacy.get(registry) ?? legacy.get('_default') ?? (folder ? ownSettings(folder) : {});
    const text = (table: TomlTable): string => `${OUR_MARK}\n${formatToml(table)}`;
    if (!intercepted.includes(registry)) return { registry, path, text: text(own ?? {}) };
    const hasOwn = own !== undefined && (matter(own, registry) || logins.includes(registry));
    const keepOwn = hasOwn || registry === '_default' || plan.nodeReaches(registry);
    return {
      registry,
      path,
      text: text(render(plan, own ?? {}, keepOwn)),
      own: own ? (hasOwn ? 'keptOwn' : undefined) : 'setAside',
    };
  });
}
