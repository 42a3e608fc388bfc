import { readFileSync } from 'node:fs';
import { Writable } from 'node:stream';
import { finished } from 'node:stream/promises';
import type Docker from 'dockerode';
import { LATE, within } from '../async/deadline.js';

export type Flavour = 'k3d' | 'kind';

const LABELS = {
  k3d: { cluster: 'k3d.cluster', role: 'k3d.role', roles: ['server', 'agent'] },
  kind: { cluster: 'io.x-k8s.kind.cluster', role: 'io.x-k8s.kind.role', roles: ['control-plane', 'worker'] },
};
const PATIENCE = 60_000;

/** A running node of a k3d or kind cluster. */
export class ClusterNode {
  readonly name: string;
  readonly addresses: string[];
  readonly gateways: string[];

  constructor(
    private readonly docker: Docker,
    private readonly container: Docker.ContainerInfo,
    readonly flavour: Flavour,
    readonly cluster: string,
  ) {
    const networks = Object.values(container.NetworkSettings.Networks);
    this.name = container.Names[0]?.slice(1) ?? container.Id;
    this.addresses = networks
      .flatMap(({ IPAddress, GlobalIPv6Address }) => [IPAddress, GlobalIPv6Address])
      .filter(Boolean);
    this.gateways = networks.map(({ Gateway }) => Gateway).filter(Boolean);
  }

  /** Runs a file of `scripts/`. Values go in as arguments, never into its text. */
  script(name: string, ...args: string[]): Promise<string> {
    const text = readFileSync(new URL(`scripts/${name}.sh`, import.meta.url), 'utf8');
    return this.run('sh', '-c', text, name, ...args);
  }

  async run(...command: string[]): Promise<string> {
    const output = await within(PATIENCE, this.exec(command));
    if (output === LATE) throw new Error(`${this.name} did not answer in ${PATIENCE / 1000} s`);
    return output;
  }

  private async exec(command: string[]): Promise<string> {
    const exec = await this.docker
      .getContainer(this.container.Id)
      .exec({ Cmd: command, AttachStdout: true, AttachStderr: true });
    const stream = await exec.start({});
    const [out, errors]: [Buffer[], Buffer[]] = [[], []];
    const into = (chunks: Buffer[]): Writable =>
      new Writable({ write: (chunk: Buffer, _, done) => (chunks.push(chunk), done()) });
    this.docker.modem.demuxStream(stream, into(out), into(errors));
    await finished(stream, { writable: false });
    const { ExitCode } = await exec.inspect();
    if (ExitCode)
      throw new Error(`${this.name}: ${Buffer.concat(errors).toString().trim() || `exit code ${ExitCode}`}`);
    return Buffer.concat(out).toString();
  }
}

/** Load balancers and registries carry a cluster's label too, but run no containerd. */
export async function findNodes(docker: Docker): Promise<ClusterNode[]> {
  const containers = await docker.listContainers();
  return (['k3d', 'kind'] as const)
    .flatMap((flavour) => {
      const { cluster, role, roles } = LABELS[flavour];
      return containers
        .filter(({ Labels }) => Labels?.[cluster] && roles.includes(Labels[role] ?? ''))
        .map((container) => new ClusterNode(docker, container, flavour, container.Labels[cluster]!));
    })
    .sort((a, b) => a.name.localeCompare(b.name));
}

/** `name` is a cluster's own, or its kubectl context's, such as `k3d-dev`. */
export function nodesOf(nodes: ClusterNode[], name: string): ClusterNode[] {
  const exact = nodes.filter(({ cluster }) => cluster === name);
  const found =
    exact.length > 0 ? exact : nodes.filter(({ flavour, cluster }) => `${flavour}-${cluster}` === name);
  if (new Set(found.map(({ flavour }) => flavour)).size > 1) {
    throw new Error(`both k3d and kind have a cluster ${name}; say k3d-${name} or kind-${name}`);
  }
  if (found.length > 0) return found;
  const running = [...new Set(nodes.map(({ cluster }) => cluster))];
  throw new Error(
    `no k3d or kind cluster ${name} is running; ${running.length > 0 ? `these are: ${running.join(', ')}` : 'none is'}`,
  );
}
