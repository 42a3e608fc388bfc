import { UsageError } from '../../base/errors.js';
import { type Command, pasteable, quote } from '../../base/text/shell-quote.js';
import { packageFile } from '../../package-files.js';
import type { Flavour } from '../nodes/node.js';

export const INSTALL_SCRIPT = packageFile('../scripts/install-ca.sh');
/** Where the CA is mounted on a node. Go programs, such as containerd, trust every certificate in this folder. */
export const CA_ON_NODE = '/etc/ssl/certs/autoregistry-ca.crt';
const K3D_NODES = '@server:*;agent:*';

export interface ProxyFacts {
  port: number;
  caPath: string;
  /** The listener speaks TLS. */
  secure: boolean;
  requiresLogin: boolean;
}

const urlOf = ({ secure, port }: ProxyFacts, host: string): string =>
  `${secure ? 'https' : 'http'}://${host}:${port}`;

/**
 * The k3d command that wires a cluster by a variable. k3s hands `CONTAINERD_` variables to containerd alone, so no
 * NO_PROXY is needed.
 */
export function k3dCreate(name: string, proxy: ProxyFacts, more: string[] = []): Command {
  const forNodes = (value: string): string => `${value.replaceAll('@', '\\@')}${K3D_NODES}`;
  if (/^(?:[a-z]:(?=\\))?[^:]*$/i.exec(proxy.caPath) === null) {
    throw new UsageError(
      `k3d cannot mount ${proxy.caPath}, which has a colon in it; choose another --certs-dir`,
    );
  }
  const args = [
    ...['cluster', 'create', name],
    ...['--env', forNodes(`CONTAINERD_HTTPS_PROXY=${urlOf(proxy, 'host.k3d.internal')}`)],
    ...['--volume', forNodes(`${proxy.caPath}:${CA_ON_NODE}:ro`)],
  ];
  return { program: 'k3d', args: [...args, ...more] };
}

/** For each minor version of Kubernetes, the first k3s patch release that reads hosts.toml files. */
const FIRST_WITH_HOSTS_FILES: Record<number, number> = { 26: 13, 27: 10, 28: 6, 29: 1 };

/**
 * Whether the first k3s version in a text is too old to read hosts.toml files. Such a cluster must be wired when it
 * is created.
 */
export function namesOldK3s(text: string): boolean {
  const [, minor = Infinity, patch = 0] = /v1\.(\d+)\.(\d+)[-+]k3s/.exec(text)?.map(Number) ?? [];
  return minor < 26 || patch < (FIRST_WITH_HOSTS_FILES[minor] ?? 0);
}

/** The tool's own command, with nothing of ours in it. */
export function plainCreate(flavour: Flavour, name: string, more: string[]): Command {
  const namesDriver = more.some((word) => /^(--(vm-)?driver|-d)(=|$)/.test(word));
  const args = {
    k3d: ['cluster', 'create', name],
    kind: ['create', 'cluster', '--name', name],
    minikube: ['start', '--profile', name, ...(namesDriver ? [] : ['--driver=docker'])],
  }[flavour];
  return { program: flavour, args: [...args, ...more] };
}

/**
 * The command that installs the CA on a node. It copies the script and the CA from this machine, so that no download
 * has to be trusted.
 */
export function installCaCommand(node: string, caPath: string): string {
  return `docker cp ${quote(INSTALL_SCRIPT)} ${node}:/install-ca.sh && docker exec -i ${node} sh /install-ca.sh - < ${quote(caPath)}`;
}

export function setUpCommands(proxy: ProxyFacts): { title: string; command: string }[] {
  const byHand = !proxy.caPath.slice(2).includes(':') && !proxy.requiresLogin;
  return [
    ...(byHand
      ? [{ title: 'A new k3d cluster, by k3d alone', command: pasteable(k3dCreate('dev', proxy)) }]
      : []),
    { title: 'A new k3d, kind or minikube cluster', command: 'autoregistry kind create dev' },
    { title: 'A cluster that is running', command: 'autoregistry attach dev' },
  ];
}
