import type { ClusterNode } from './node.js';

export interface Metadata {
  name: string;
  namespace: string;
  uid: string;
  resourceVersion: string;
  generation?: number;
  deletionTimestamp?: string;
  labels?: Record<string, string>;
  annotations?: Record<string, string>;
  ownerReferences?: { kind: string; name: string; controller?: boolean }[];
}

export interface Container {
  name: string;
  image?: string;
  imagePullPolicy?: string;
}

export interface PodSpec {
  nodeName?: string;
  containers: Container[];
  initContainers?: Container[];
}

interface ContainerState {
  running?: object;
  waiting?: { reason?: string; message?: string };
  terminated?: { reason?: string; exitCode: number };
}

export interface ContainerStatus {
  name: string;
  imageID?: string;
  state?: ContainerState;
  lastState?: ContainerState;
}

export interface Pod {
  metadata: Metadata;
  spec: PodSpec;
  status?: {
    phase?: string;
    conditions?: { type: string; status: string; message?: string }[];
    containerStatuses?: ContainerStatus[];
    initContainerStatuses?: ContainerStatus[];
  };
}

export const CONTROLLER_KINDS = ['Deployment', 'StatefulSet', 'DaemonSet'] as const;

export interface Controller {
  kind: (typeof CONTROLLER_KINDS)[number];
  metadata: Metadata;
  spec: { paused?: boolean; replicas?: number; template: { metadata?: Partial<Metadata>; spec: PodSpec } };
  status?: { observedGeneration?: number; desiredNumberScheduled?: number };
}

export interface ClusterObjects {
  pods: Pod[];
  controllers: Controller[];
  namespaces: { metadata: Metadata }[];
}

/** Nodes whose last call failed. One call finds out whether they still do. */
const failing = new WeakSet<ClusterNode>();

/** A cluster's API, through the kubectl of one of its own nodes. The user's kubeconfig may point at production. */
export class Kubernetes {
  constructor(private readonly node: ClusterNode) {}

  private kubectl(args: string[], input = ''): Promise<string> {
    return this.node.script('kubectl', input, ...args);
  }

  /** Raw, since kubectl takes longer to decode and print a list than the server takes to send it. */
  private async list<T>(path: string): Promise<T[]> {
    return (
      (JSON.parse(await this.kubectl(['get', '--raw', `${path}?timeout=20s`])) as { items: T[] | null })
        .items ?? []
    );
  }

  async objects(): Promise<ClusterObjects> {
    if (failing.has(this.node)) await this.kubectl(['get', '--raw', '/version?timeout=20s']);
    failing.delete(this.node);
    return this.listAll().catch((error: unknown) => {
      failing.add(this.node);
      throw error;
    });
  }

  private async listAll(): Promise<ClusterObjects> {
    const [pods, namespaces, ...controllers] = await Promise.all([
      this.list<Pod>('/api/v1/pods'),
      this.list<{ metadata: Metadata }>('/api/v1/namespaces'),
      ...CONTROLLER_KINDS.map(async (kind) =>
        (await this.list<Controller>(`/apis/apps/v1/${kind.toLowerCase()}s`)).map((item) => ({
          ...item,
          kind,
        })),
      ),
    ]);
    return { pods, namespaces, controllers: controllers.flat() };
  }

  /** With the uid in it, a patch can't reach another object that has taken the name. */
  async patch(
    kind: string,
    { name, namespace, uid }: Metadata,
    change: { metadata?: object; spec?: object },
  ): Promise<void> {
    const patch = JSON.stringify({ ...change, metadata: { ...change.metadata, uid } });
    await this.kubectl([
      'patch',
      '--request-timeout=20s',
      `--namespace=${namespace}`,
      `--patch=${patch}`,
      '--',
      kind.toLowerCase(),
      name,
    ]);
  }

  /** Fails if the pod has changed at all since it was seen, as it has when a container started. */
  async deletePod({ name, namespace, uid, resourceVersion }: Metadata): Promise<void> {
    const path = `/api/v1/namespaces/${encodeURIComponent(namespace)}/pods/${encodeURIComponent(name)}`;
    const options = {
      kind: 'DeleteOptions',
      apiVersion: 'v1',
      gracePeriodSeconds: 0,
      preconditions: { uid, resourceVersion },
    };
    await this.kubectl(['delete', '--raw', path, '--filename=-'], JSON.stringify(options));
  }
}
