import { readFileSync } from 'node:fs';
import { text } from 'node:stream/consumers';
import type Docker from 'dockerode';
import { LATE, within } from '../../base/async/deadline.js';
import type { Timeouts } from '../../base/timeouts.js';
import { packageFile } from '../../package-files.js';
import { exec } from './exec.js';

export type Flavour = 'k3d' | 'kind' | 'minikube';

export type PublishedPort = Pick<Docker.Port, 'IP' | 'PrivatePort' | 'PublicPort'>;

export interface NodeFacts {
  id: string;
  name: string;
  flavour: Flavour;
  cluster: string;
  isControlPlane: boolean;
  networks: Record<string, { IPAddress?: string; GlobalIPv6Address?: string; Gateway?: string }>;
  /** The ports that it publishes, and those that its cluster's load balancer does. */
  publishedPorts: PublishedPort[];
}

/** Scripts that may wait for a download or a restart get longer. */
const LONGER_SCRIPTS: Record<string, keyof Timeouts> = {
  images: 'nodeImages',
  'restart-runtime': 'nodeRestart',
};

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
  readonly publishedPorts: PublishedPort[];

  constructor(
    readonly docker: Docker,
    facts: NodeFacts,
    readonly timeouts: Timeouts,
  ) {
    const networks = Object.values(facts.networks);
    ({
      id: this.id,
      name: this.name,
      flavour: this.flavour,
      cluster: this.cluster,
      isControlPlane: this.isControlPlane,
      publishedPorts: this.publishedPorts,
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

  /** The cluster's context in the user's kubeconfig. It is used only in the commands that we suggest to the user. */
  get kubectlContext(): string {
    if (this.context === 'kind-desktop') return 'docker-desktop';
    return this.flavour === 'minikube' ? this.cluster : this.context;
  }

  /** The names of the other containers on its networks, which only nodes resolve. */
  async neighbours(): Promise<string[]> {
    const containers = await this.docker.listContainers({ filters: { network: this.networks } });
    return containers.flatMap(({ Names }) => Names[0]?.slice(1) ?? []);
  }

  /**
   * Runs a file of `scripts/` on the node, and gives its output. Values are passed as arguments, and never pasted
   * into the script.
   */
  async script(name: string, ...args: string[]): Promise<string> {
    const patience = this.timeouts[LONGER_SCRIPTS[name] ?? 'nodeScript'];
    const output = await within(patience, text(this.follow(name, args)));
    if (output === LATE) throw new Error(`${this.name} did not answer in ${patience / 1000} s`);
    return output;
  }

  /** A script's output as it comes. `until` closes the script's standard input, which tells it to stop. */
  async *follow(name: string, args: string[], until?: AbortSignal): AsyncGenerator<Buffer> {
    const source = readFileSync(packageFile(`cluster/nodes/scripts/${name}.sh`), 'utf8');
    const command = ['sh', '-c', source, name, ...args];
    const { stdout, exit } = await exec(this.docker.getContainer(this.id), command, until);
    yield* stdout;
    const { code, stderr } = await exit;
    if (code) throw new Error(`${this.name}: ${stderr.trim().slice(-600) || `exit code ${code}`}`);
  }
}
