import { readFileSync } from 'node:fs';
import { Writable } from 'node:stream';
import { finished } from 'node:stream/promises';
import type Docker from 'dockerode';
import { LATE, within } from '../async/deadline.js';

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
    const output = await within(patience, this.exec(['sh', '-c', text, name, ...args]));
    if (output === LATE) throw new Error(`${this.name} did not answer in ${patience / 1000} s`);
    return output;
  }

  private async exec(command: string[]): Promise<string> {
    const exec = await this.docker
      .getContainer(this.id)
      .exec({ Cmd: command, User: '0', AttachStdout: true, AttachStderr: true });
    const stream = await exec.start({});
    const [out, errors]: [Buffer[], Buffer[]] = [[], []];
    const into = (chunks: Buffer[]): Writable =>
      new Writable({ write: (chunk: Buffer, _, done) => (chunks.push(chunk), done()) });
    this.docker.modem.demuxStream(stream, into(out), into(errors));
    await finished(stream, { writable: false });
    const { ExitCode } = await exec.inspect();
    if (ExitCode)
      throw new Error(
        `${this.name}: ${Buffer.concat(errors).toString().trim().slice(-600) || `exit code ${ExitCode}`}`,
      );
    return Buffer.concat(out).toString();
  }
}
