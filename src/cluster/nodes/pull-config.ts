import { posix } from 'node:path';
import { parseHttpUrl } from '../../base/net/urls.js';
import { parseJson } from '../../base/oci/manifest.js';
import { splitList } from '../../base/settings/values.js';
import type { ClusterNode } from './node.js';

export type Runtime = 'containerd' | 'docker' | 'crio';

/** The first line of every file that we put on a node. */
export const OUR_MARK = '# Written by autoregistry attach. Undo with: autoregistry detach';
export const LACKS_CRI = 'its containerd runs without CRI, so no pod starts there';
export const MARKER_FILE = '/etc/autoregistry/node.json';

/** What `attach` leaves on a node, so that the proxy knows it again. */
export interface Marker {
  /** Identifies the proxy that wired the node: a hash of its data folder's path. */
  owner: string;
  /** The URL that the runtime was given. */
  server: string;
  /** The IP address for `server`, if its host is a name that we put in the node's /etc/hosts. */
  address?: string;
  rollout?: boolean;
}

/** One folder in containerd's `config_path`. */
export interface HostFolder {
  path: string;
  /** The hosts.toml in force. */
  current?: string;
  /** The node's own hosts.toml. It is either in force, or set aside until `detach`. */
  own?: string;
  /** The file names of certificates and keys. containerd uses them only if the folder has no hosts.toml. */
  certificates: string[];
}

/** How a node is configured to reach registries, as `scripts/pull-config.sh` reads it. */
export interface PullConfig {
  runtime: Runtime;
  /** Absent while the runtime does not answer. */
  version?: string;
  /** containerd runs, but has left CRI out, so the node can start no pod. */
  lacksCri: boolean;
  /** A k3s server with `--disable-agent`. It has no runtime, and runs no pods. */
  agentless: boolean;
  /** containerd's `config_path`. It may list several folders, with colons between them. */
  configPath?: string;
  /** containerd's main configuration file. */
  config: string;
  /** That file before we changed it, if we did. */
  ownConfig?: string;
  /** The settings of `config`, merged with those of the files that it imports. */
  settings: string;
  /** The same without our change. */
  ownSettings: string;
  /** Of all hosts.toml files. The scripts `images.sh` and `await-change.sh` work it out in the same way. */
  hostsChecksum: string;
  dropIn?: string;
  httpsProxy?: URL;
  httpProxy?: URL;
  noProxy: string[];
  folders: HostFolder[];
  hosts: string;
  marker?: Marker;
}

export const isOurs = (text?: string): boolean => text?.startsWith(OUR_MARK) ?? false;

/** The host that a folder is for, as images' names spell it, or `_default`. */
export const registryOf = ({ path }: HostFolder): string => posix.basename(path).replace(/_(\d+)_$/, ':$1');

/**
 * The folder that containerd would use for a registry. It prefers `host_port_` to `host:port`, and either to
 * `_default`.
 */
export function folderFor(
  { folders }: PullConfig,
  registry: string,
  counts: (folder: HostFolder) => boolean = () => true,
): HostFolder | undefined {
  const named = (name: string): HostFolder[] =>
    folders.filter((folder) => registryOf(folder) === name && counts(folder));
  return named(registry).find(({ path }) => path.endsWith('_')) ?? named(registry)[0] ?? named('_default')[0];
}

function foldersIn(records: Map<string, string>): HostFolder[] {
  const files = [...records.keys()].filter((name) => name.startsWith('/'));
  return [...new Set(files.map((file) => posix.dirname(file)))].map((path) => {
    const current = records.get(`${path}/hosts.toml`);
    const own = isOurs(current) ? records.get(`${path}/hosts.toml.before-autoregistry`) : current;
    const certificates = files.filter(
      (file) => posix.dirname(file) === path && /\.(crt|cert|key)$/.test(file),
    );
    return { path, current, own, certificates: certificates.map((file) => posix.basename(file)) };
  });
}

function markerIn(text = ''): Marker | undefined {
  const marker = parseJson(text) as Partial<Marker> | undefined;
  return typeof marker?.owner === 'string' && URL.canParse(marker.server ?? '')
    ? (marker as Marker)
    : undefined;
}

/**
 * From 2.2, containerd has a default `config_path` unless mirrors are set. From 2.2.2, `config dump` doesn't show
 * it.
 */
function defaultConfigPath(runtime: Runtime, version = '', config = ''): string | undefined {
  const [major = 0, minor = 0] = version.replace(/^v/, '').split('.').map(Number);
  const hasDefault = runtime === 'containerd' && (major > 2 || (major === 2 && minor >= 2));
  const setsMirrors = /^[^#\n]*\bmirrors(\.\S|\s*=\s*\{\s*[^\s}]|\]\s*["'\w])/m.test(config);
  return hasDefault && !setsMirrors ? '/etc/containerd/certs.d:/etc/docker/certs.d' : undefined;
}

export function parsePullConfig(output: string): PullConfig {
  const parts = output.split('\0').slice(1);
  const records = new Map(
    parts.flatMap((name, index) => (index % 2 ? [] : [[name, parts[index + 1] ?? ''] as const])),
  );
  const variables = new Map(
    [...(records.get('environment') ?? '').matchAll(/^(\w+)=(.*)$/gm)].map(([, name, value]) => [
      name,
      value,
    ]),
  );
  const variable = (name: string): string =>
    variables.get(`CONTAINERD_${name}`) || variables.get(name) || variables.get(name.toLowerCase()) || '';
  const runtime = (records.get('runtime') ?? 'containerd') as Runtime;
  const version = records.get('running')?.trim() || undefined;
  const [config = '', ownConfig] = [records.get('config'), records.get('own-config')];
  const settings = records.get('merged') || config;
  const configPath = records.get('path') || defaultConfigPath(runtime, version, settings);
  return {
    runtime,
    version,
    lacksCri: /^(error|skip)/.test(records.get('cri') ?? ''),
    agentless: records.has('agentless'),
    configPath,
    config,
    ownConfig,
    settings,
    // A file that is not marked as ours has been written anew, so what we set aside of it is out of date.
    ownSettings: (isOurs(config) && (records.get('own-merged') || ownConfig)) || settings,
    hostsChecksum: records.get('checksum')?.split(' ')[0] ?? '',
    dropIn: records.get('drop-in'),
    httpsProxy: parseHttpUrl(variable('HTTPS_PROXY'), 'http'),
    httpProxy: parseHttpUrl(variable('HTTP_PROXY'), 'http'),
    noProxy: splitList(variable('NO_PROXY')),
    folders: configPath ? foldersIn(records) : [],
    hosts: records.get('hosts') ?? '',
    marker: markerIn(records.get('marker')),
  };
}

/** Whether the node's runtime answers. A node without a runtime counts as started. */
export const hasStarted = ({ version, agentless }: PullConfig): boolean => agentless || version !== undefined;

export async function readPullConfig(node: ClusterNode): Promise<PullConfig> {
  return parsePullConfig(await node.script('pull-config'));
}

/** The folder that we write hosts.toml files into: the first in `config_path`. */
export const hostsFolder = ({ configPath }: Pick<PullConfig, 'configPath'>): string =>
  configPath?.split(':')[0] ?? '/etc/containerd/certs.d';
