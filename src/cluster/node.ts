import { readFileSync } from 'node:fs';
import type Docker from 'dockerode';
import { LATE, within } from '../async/deadline.js';
import { execOnce } from './exec.js';
import { ShellPool } from './shell-pool.js';

export type Flavour = 'k3d' | 'kind' | 'minikube';

export interface NodeFacts {
  id: string;
  name: string;
  flavour: Flavour;
  cluster: string;
  isControlPlane: boolean;
  networks: Record<string, { IPAddress?: string; GlobalIPv6Address?: string; Gateway?: string }>;
}

/** Scripts that may wait for a download or a restart get longer. */
const PATIENCE: Record<string, number> = { images: 15 * 60_000, service: 3 * 60_000 };
const USUAL_PATIENCE = 60_000;
const AFTER_EVERY_BUILD = ['kubectl', 'images'];

/** A running container that is a node of a cluster. */
export class ClusterNode {
  readonly id: string;
  readonly name: string;
  readonly flavour: Flavour;
  readonly cluster: string;
  readonly isControlPlane: boolean;
  readonly networks: string[];
  readonly addresses: string[];
  readonly gateways: string[];
  private shells?: ShellPool;

  constructor(
    private readonly docker: Docker,
    facts: NodeFacts,
  ) {
    const networks = Object.values(facts.networks);
    ({
      id: this.id,
      name: this.name,
      flavour: this.flavour,
      cluster: this.cluster,
      isControlPlane: this.isControlPlane,
    } = facts);
    this.networks = Object.keys(facts.networks);
    this.addresses = networks.flatMap(({ IPAddress, GlobalIPv6Address }) =>
      [IPAddress || [], GlobalIPv6Address || []].flat(),
    );
    this.gateways = networks.flatMap(({ Gateway }) => Gateway || []);
  }

  /** The cluster's name with its tool's, such as `k3d-dev`. */
  get context(): string {
    return `${this.flavour}-${this.cluster}`;
  }

  /** The names of the other containers on its networks, which only nodes resolve. */
  async neighbours(): Promise<string[]> {
    const containers = await this.docker.listContainers({ filters: { network: this.networks } });
    return containers.flatMap(({ Names }) => Names[0]?.slice(1) ?? []);
  }

  /** Runs a file of `scripts/`. Values go in as arguments, never into its text. */
  async script(name: string, ...args: string[]): Promise<string> {
    const text = readFileSync(new URL(`scripts/${name}.sh`, import.meta.url), 'utf8');
    const patience = PATIENCE[name] ?? USUAL_PATIENCE;
    const [container, command] = [this.docker.getContainer(this.id), ['sh', '-c', text, name, ...args]];
    const outcome = await within(
      patience,
      AFTER_EVERY_BUILD.includes(name)
        ? (this.shells ??= new ShellPool(container)).run(command)
        : execOnce(container, command),
    );
    if (outcome === LATE) throw new Error(`${this.name} did not answer in ${patience / 1000} s`);
    const { code, stdout, stderr } = outcome;
    if (code) throw new Error(`${this.name}: ${stderr.trim().slice(-600) || `exit code ${code}`}`);
    return stdout;
  }

  closeShells(): void {
    this.shells?.close();
  }
}
