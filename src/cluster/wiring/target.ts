import type { ProxyPlace } from './find-proxy.js';

/** What a node has to be told about this proxy. */
export interface WiringTarget extends ProxyPlace {
  owner: string;
  /** Hosts, without patterns. */
  registries: string[];
  catchAll: boolean;
  intercepts(host: string): boolean;
  /** The registries whose upstream the proxy can't reach just now. */
  unreachable(): Promise<string[]>;
  caPem: string;
  /**
   * For a listener with TLS: a host name that its certificate is valid for, and the certificate that the node must
   * trust.
   */
  tls?: { name: string; trust: string };
  tokenFor(cluster: string): string | undefined;
}

export interface Attachment {
  node: string;
  server: string;
  restarted: boolean;
  /** The node's own settings that are not in force until `detach`. */
  setAside: string[];
  /** Registries for which the node's own mirrors, logins or certificates stay in force. */
  keptOwn: string[];
}
