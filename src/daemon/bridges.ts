import { existsSync } from 'node:fs';
import { within } from '../async/deadline.js';
import { ownAddresses } from '../config/addresses.js';
import { limits } from '../config/limits.js';
import { inNetwork, type Network, parseNetwork } from '../config/values.js';
import type { Daemon } from './daemon.js';

export interface Subnet {
  Subnet?: string;
  Gateway?: string;
}

/** Strangers can't make us ask the daemon more often than this. */
const SPACING = 100;

/**
 * The subnets that are bridges on this machine, or that this container is on. The subnets of a daemon
 * in a VM or on another host may be in use here by anyone, such as a café's Wi-Fi.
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
    if (!isKnown() && this.daemon.enabled) await within(limits.daemonGlance, this.refresh());
    return isKnown();
  }

  /** Resolves with an answer that the daemon gave after this call. Without a daemon, the last answer stands. */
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
