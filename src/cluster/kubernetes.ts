import type { ClusterNode } from './node.js';
import { alsoNeeded } from './workloads.js';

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

export interface Controller {
  kind: 'Deployment' | 'StatefulSet' | 'DaemonSet';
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

  /** Raw and from the server's cache, since decoding and printing a list takes longer than sending it. */
  private async list<T>(path: string): Promise<T[]> {
    return (
      (
        JSON.parse(await this.kubectl(['get', '--raw', `${path}?resourceVersion=0&timeout=20s`])) as {
          items: T[] | null;
        }
      ).items ?? []
    );
  }

  /** With `concerns`, it may leave out what only other pods need. */
  async objects(concerns?: (pod: Pod) => boolean): Promise<ClusterObjects> {
    if (failing.has(this.node)) await this.kubectl(['get', '--raw', '/version?timeout=20s']);
    failing.delete(this.node);
    return this.listAll(concerns).catch((error: unknown) => {
      failing.add(this.node);
      throw error;
    });
  }

  /** Each list costs a process on the node, so the rarer ones wait to be needed. */
  private async listAll(concerns?: (pod: Pod) => boolean): Promise<ClusterObjects> {
    const controllersOf = async (kind: Controller['kind']): Promise<Controller[]> =>
      (await this.list<Controller>(`/apis/apps/v1/${kind.toLowerCase()}s`)).map((item) => ({
        ...item,
        kind,
      }));
    const first = Promise.all([this.list<Pod>('/api/v1/pods'), controllersOf('Deployment')]);
    first.catch(() => undefined);
    const needs = concerns && alsoNeeded((await first)[0].filter(concerns), (await first)[1]);
    const [[pods, deployments], namespaces, ...others] = await Promise.all([
      first,
      needs?.has('Namespace') === false ? [] : this.list<{ metadata: Metadata }>('/api/v1/namespaces'),
      ...(['StatefulSet', 'DaemonSet'] as const)
        .filter((kind) => needs?.has(kind) ?? true)
        .map(controllersOf),
    ]);
    return { pods, namespaces, controllers: [deployments, ...others].flat() };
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
