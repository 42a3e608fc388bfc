import { existsSync } from 'node:fs';
import { within } from '../../base/async/deadline.js';
import { inNetwork, type Network, ownAddresses, parseNetwork } from '../../base/net/addresses.js';
import type { Daemon } from '../../docker/daemon/daemon.js';

export interface Subnet {
  Subnet?: string;
  Gateway?: string;
}

/**
 * Each connection from an unknown address makes us ask the daemon for its networks, but at most once in this many
 * milliseconds.
 */
const SPACING = 100;

/**
 * Picks the daemon's subnets that really are bridges on this machine, or that the proxy's own container is on. A
 * daemon in a VM or on another host has subnets that may belong to anyone here, such as a café's Wi-Fi.
 */
export function attachedNetworks(subnets: Subnet[], addresses: string[], inContainer: boolean): Network[] {
  return subnets.flatMap(({ Subnet = '', Gateway }) => {
    const network = parseNetwork(Subnet);
    const own = network ? addresses.filter((address) => inNetwork(address, network)) : [];
    const isGateway = (address: string): boolean =>
      Gateway ? address === Gateway.split('/')[0] : /[.:]1$/.test(address);
    return network && own.some((address) => inContainer || isGateway(address)) ? [network] : [];
  });
}

/** The daemon's bridge networks, from which cluster nodes arrive. */
export class Bridges {
  private networks: Network[] = [];
  private next?: Promise<void>;
  private askedAt = 0;
  private readonly inContainer = existsSync('/.dockerenv') || existsSync('/run/.containerenv');

  constructor(private readonly daemon: Daemon) {}

  async contain(address: string): Promise<boolean> {
    const isKnown = (): boolean => this.networks.some((network) => inNetwork(address, network));
    if (!isKnown() && this.daemon.enabled) await within(this.daemon.timeouts.daemonGlance, this.refresh());
    return isKnown();
  }

  /**
   * Reads the networks again, and resolves once an answer from after this call is in. If the daemon is down, the old
   * list stays.
   */
  refresh(): Promise<void> {
    return (this.next ??= new Promise((due) =>
      setTimeout(due, this.askedAt + SPACING - Date.now() > 0 ? SPACING : 0),
    )
      .then(async () => {
        this.next = undefined;
        this.askedAt = Date.now();
        const engine = await this.daemon.engine();
        const networks = await engine.json<{ Driver: string; IPAM?: { Config?: Subnet[] | null } }[]>({
          path: '/networks',
        });
        const subnets = networks.flatMap(({ Driver, IPAM }) => (Driver === 'bridge' && IPAM?.Config) || []);
        this.networks = attachedNetworks(subnets, ownAddresses(), this.inContainer);
      })
      .catch(() => undefined));
  }
}
