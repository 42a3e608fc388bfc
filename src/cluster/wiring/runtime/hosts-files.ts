import { posix } from 'node:path';
import { BUILDS_ONLY_HEADER, NODE_HEADER } from '../../../base/http/headers.js';
import { parseHttpUrl } from '../../../base/net/urls.js';
import { normalizeHost } from '../../../base/oci/reference.js';
import {
  folderFor,
  type HostFolder,
  hostsFolder,
  isOurs,
  OUR_MARK,
  type PullConfig,
  registryOf,
} from '../../nodes/pull-config.js';
import {
  formatToml,
  legacyHosts,
  parseToml,
  registriesWithLogin,
  type TomlTable,
} from './containerd-config.js';

export interface HostsPlan {
  server: string;
  caFile?: string;
  token?: string;
  registries: string[];
  /** Also write `_default`, because a pattern or `docker.followBuilds` may intercept hosts that are not listed. */
  catchAll: boolean;
  /** Whether the node may reach this registry though the proxy can't. It then keeps its own way there as a fallback. */
  nodeReaches(registry: string): boolean;
}

export interface HostsFile {
  registry: string;
  path: string;
  text: string;
  /**
   * `keptOwn`: the node's own mirrors or logins stay in force, after local builds. `setAside`: its own file could
   * not be read, and is not used.
   */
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

/**
 * Makes the certificate paths in a hosts.toml absolute. They are relative to its folder, and the settings of
 * `_default` are copied to other folders.
 */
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

/**
 * The settings that containerd would take from a folder if we had not changed it. Undefined if its hosts.toml is not
 * TOML.
 */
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

/** Whether a node's own settings do more than send containerd straight to the registry, and so have to be kept. */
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
 * Makes a hosts.toml. The proxy is the `server` and not a mirror, since containerd would go on from a failed mirror
 * to the registry's old image. If the node's own hosts are kept, they come after an entry that asks the proxy for
 * local builds only.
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

/** The mirrors that another tool has added to a file of ours. They count as the node's own. */
function addedMirrors(current?: string): Record<string, TomlTable> {
  const hosts = Object.entries(hostsIn((isOurs(current) && parseToml(current!)) || {}));
  const originOf = (url: string): string | undefined => parseHttpUrl(url)?.origin;
  const [ours = ''] = hosts.find(([, { header }]) => BUILDS_ONLY_HEADER in Object(header)) ?? [];
  return Object.fromEntries(hosts.filter(([url]) => originOf(url) !== originOf(ours)));
}

/** Every hosts.toml that a wired node should have from us. */
export function planHostsFiles(pullConfig: PullConfig, plan: HostsPlan): HostsFile[] {
  const legacy = legacyHosts(pullConfig.ownSettings);
  const logins = registriesWithLogin(pullConfig.settings);
  const intercepted = [...plan.registries, ...(plan.catchAll ? ['_default'] : [])];
  return [...new Set([...intercepted, ...legacy.keys()])].map((host) => {
    const registry = normalizeHost(host) ?? host;
    const path = `${hostsFolder(pullConfig)}/${host.replace(/:(\d+)$/, '_$1_')}/hosts.toml`;
    const folder = folderFor(
      pullConfig,
      host,
      ({ own, certificates }) => own !== undefined || certificates.length > 0,
    );
    const found = legacy.get(registry) ?? legacy.get('_default') ?? (folder ? ownSettings(folder) : {});
    const text = (table: TomlTable): string => `${OUR_MARK}\n${formatToml(table)}`;
    if (!intercepted.includes(host)) return { registry, path, text: text(found ?? {}) };
    const added = addedMirrors(pullConfig.folders.find((other) => registryOf(other) === host)?.current);
    const own = { ...found, host: { ...added, ...hostsIn(found ?? {}) } };
    const hasOwn = matter(own, registry) || logins.includes(registry);
    const keepOwn = hasOwn || registry === '_default' || plan.nodeReaches(registry);
    return {
      registry,
      path,
      text: text(render(plan, own, keepOwn)),
      own: found ? (hasOwn ? 'keptOwn' : undefined) : 'setAside',
    };
  });
}
