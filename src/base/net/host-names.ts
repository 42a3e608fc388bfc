import { isIP } from 'node:net';
import { hostname } from 'node:os';
import { hostnameOf } from '../oci/reference.js';

/** The names under which a VM's containers reach their host. */
export const VM_HOST_ALIASES = [
  'host.docker.internal',
  'host.containers.internal',
  'host.lima.internal',
  'host.rancher-desktop.internal',
];
export const HOST_ALIASES = [
  ...VM_HOST_ALIASES,
  'gateway.docker.internal',
  'host.k3d.internal',
  'host.minikube.internal',
];
/** Names for the proxy that a node's NO_PROXY is likely to cover. */
export const UNPROXIED_ALIASES = ['autoregistry.svc', 'autoregistry.cluster.local', 'autoregistry.localhost'];
/** k3d and minikube write these into a node's /etc/hosts, which Docker rewrites when it restarts the node. */
export const ALIASES_LOST_ON_RESTART = ['host.k3d.internal', 'host.minikube.internal'];

/** The host names under which clients may address the proxy itself. `configured` is `access.hostnames`. */
export function ownNames(configured: string[]): string[] {
  const machine = hostname().toLowerCase();
  const short = machine.split('.')[0] ?? machine;
  return [
    ...new Set([
      ...configured.map(hostnameOf),
      'localhost',
      machine,
      short,
      `${short}.local`,
      ...HOST_ALIASES,
    ]),
  ];
}

/** The names that the proxy's own certificate is for. */
export function listenerNames(configured: string[]): string[] {
  return [...ownNames(configured), '127.0.0.1', '::1'];
}

/**
 * Guards against DNS rebinding. A web page can point its own domain at this port, but its requests then carry that
 * domain as `Host`.
 */
export function isExpectedHost(header: string | undefined, names: ReadonlySet<string>): boolean {
  if (!header || !/^[\w.:[\]-]+$/.test(header)) return false;
  const hostname = hostnameOf(header);
  return (
    isIP(hostname) !== 0 || hostname === 'localhost' || hostname.endsWith('.localhost') || names.has(hostname)
  );
}
