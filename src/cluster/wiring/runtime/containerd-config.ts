import { parse, stringify } from 'smol-toml';
import { orUndefined } from '../../../base/errors.js';
import { parseHttpUrl } from '../../../base/net/urls.js';
import { hashName } from '../../../base/oci/digest.js';
import { isLocalhost, normalizeHost } from '../../../base/oci/reference.js';
import { hostsFolder, isOurs, OUR_MARK, type PullConfig } from '../../nodes/pull-config.js';

export type TomlTable = Record<string, unknown>;

interface Tls {
  ca_file?: string;
  cert_file?: string;
  key_file?: string;
  insecure_skip_verify?: boolean;
}

interface RegistryTable {
  config_path?: string;
  mirrors?: Record<string, { endpoint?: string[] }>;
  configs?: Record<string, { auth?: unknown; tls?: Tls }>;
  auths?: Record<string, unknown>;
}

interface Config {
  version?: bigint;
  imports?: string[];
  plugins?: Record<string, { registry?: RegistryTable } | undefined>;
}

export const CONFIG_FILE = '/etc/containerd/config.toml';

/**
 * Undefined if the text is not TOML. Integers are read as bigints, so that they are not written back as floats,
 * which containerd refuses.
 */
export function parseToml(text: string): TomlTable | undefined {
  return orUndefined(() => parse(text.replace(/^\uFEFF/, ''), { integersAsBigInt: true }));
}

export const formatToml = (table: TomlTable): string =>
  `${stringify(table, { numbersAsFloat: true }).trimEnd()}\n`;

function registryTable(config: Config): RegistryTable {
  const name = (config.version ?? 2) > 2 ? 'io.containerd.cri.v1.images' : 'io.containerd.grpc.v1.cri';
  return (((config.plugins ??= {})[name] ??= {}).registry ??= {});
}

/**
 * Whether containerd uses its hosts.toml files. From 2.1, its default way of pulling does not split a `config_path`
 * that lists several folders.
 */
export function readsHostsFiles({ configPath, settings, version = '' }: PullConfig): boolean {
  if (!configPath?.includes(':')) return configPath !== undefined;
  return (
    /^v?(1\.|2\.0)/.test(version) ||
    /^\s*(discard_unpacked_layers|use_local_image_pull)\s*=\s*true/m.test(settings)
  );
}

/** Whether there are `mirrors` or `tls` settings in the older syntax, which CRI refuses beside a `config_path`. */
const hasLegacyHosts = ({ settings }: PullConfig): boolean => legacyHosts(settings).size > 0;

const MERGED_MARK = '# Its imports are merged in, as of';

const mergedConfig = (pullConfig: PullConfig): string =>
  withConfigPath(pullConfig.ownSettings, hostsFolder(pullConfig), { keepImports: false });
const mergedMark = (pullConfig: PullConfig): string => `${MERGED_MARK} ${hashName(mergedConfig(pullConfig))}`;

/** Whether containerd would use hosts.toml files with this configuration, and has all of the node's own settings. */
export function isConfigured(pullConfig: PullConfig): boolean {
  const { config } = pullConfig;
  if (!isOurs(config)) return readsHostsFiles(pullConfig);
  const lacksImports = config.includes(MERGED_MARK) && !config.includes(mergedMark(pullConfig));
  return readsHostsFiles(pullConfig) && !hasLegacyHosts(pullConfig) && !lacksImports;
}

/** Adds a `config_path` to containerd's configuration, and removes the older `mirrors` and `tls` settings. */
export function withConfigPath(text: string, folder: string, { keepImports = true } = {}): string {
  const config: Config | undefined = parseToml(text);
  if (!config) throw new Error(`its ${CONFIG_FILE} is not TOML that autoregistry can read`);
  config.version ??= 2n;
  if (!keepImports) delete config.imports;
  const registry = registryTable(config);
  registry.config_path = folder;
  delete registry.mirrors;
  for (const entry of Object.values(registry.configs ?? {})) delete entry.tls;
  return `${OUR_MARK}\n${formatToml(config as TomlTable)}`;
}

/**
 * The configurations to try, the least change first. An imported file may bring the older settings back, or in
 * containerd 1 replace the whole section. Such files may be the user's own mounts, so they are never edited: the second
 * configuration has their settings merged in, and imports nothing.
 */
export function configsToTry(pullConfig: PullConfig): string[] {
  const { config, ownConfig = config } = pullConfig;
  return [
    withConfigPath(
      isOurs(config) && config.includes(MERGED_MARK) ? ownConfig : config,
      hostsFolder(pullConfig),
    ),
    `${mergedConfig(pullConfig)}${mergedMark(pullConfig)}\n`,
  ];
}

function tlsKeys({ ca_file, cert_file, key_file, insecure_skip_verify }: Tls = {}): TomlTable {
  return {
    ...(ca_file && { ca: ca_file }),
    ...(cert_file && { client: [[cert_file, key_file ?? '']] }),
    ...(insecure_skip_verify && { skip_verify: true }),
  };
}

/** Translates the older `mirrors` and `tls` settings into the content of hosts.toml files, by registry. */
export function legacyHosts(text: string): Map<string, TomlTable> {
  const { mirrors = {}, configs = {} } = registryTable(parseToml(text) ?? {});
  const mirror = (endpoint: string): [string, TomlTable][] => {
    const url = parseHttpUrl(endpoint, isLocalhost(endpoint) ? 'http' : 'https');
    const path = url?.pathname !== '/' && { override_path: true };
    return url
      ? [
          [
            url.href.replace(/\/$/, ''),
            { capabilities: ['pull', 'resolve'], ...tlsKeys(configs[url.host]?.tls), ...path },
          ],
        ]
      : [];
  };
  const names = [...Object.keys(mirrors), ...Object.keys(configs).filter((name) => configs[name]?.tls)];
  return new Map(
    names.map((name) => [
      name === '*' ? '_default' : (normalizeHost(name) ?? name),
      {
        ...tlsKeys(configs[name]?.tls),
        host: Object.fromEntries(((mirrors[name] ?? mirrors['*'])?.endpoint ?? []).flatMap(mirror)),
      },
    ]),
  );
}

/**
 * The registries for which containerd's configuration has a login. containerd sends it only to that host, and never
 * to the proxy.
 */
export function registriesWithLogin(text: string): string[] {
  const { configs = {}, auths = {} } = registryTable(parseToml(text) ?? {});
  const hosts = [...Object.keys(configs).filter((name) => configs[name]?.auth), ...Object.keys(auths)];
  return hosts.flatMap((host) => normalizeHost(parseHttpUrl(host)?.host ?? '') ?? []);
}
