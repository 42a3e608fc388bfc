import { parseJson } from '../../base/oci/manifest.js';
import type { Kind, Metadata } from './objects.js';

export type Named = Pick<Metadata, 'namespace' | 'name'>;

/** A cluster's API, reached over HTTPS or through a node's kubectl. */
export interface KubernetesApi {
  get(path: string): Promise<string>;
  /** The answer's body as it comes, until `signal` ends it. */
  stream(path: string, signal: AbortSignal): AsyncIterable<Buffer>;
  create(kind: Kind, namespace: string, object: object): Promise<void>;
  /** A patch of the type that `patchTypeOf` gives. */
  patch(kind: Kind, target: Named, patch: object): Promise<void>;
  delete(kind: Kind, target: Named, options: object): Promise<void>;
  close(): void;
}

/** The API server has refused a request. */
export class ApiError extends Error {
  constructor(
    readonly status: number | undefined,
    message: string,
  ) {
    super(message);
  }
}

/** The user has to log in again. The message is one line, and says how. */
export class LoginFailed extends Error {}

export const hasStatus = (error: unknown, ...statuses: number[]): boolean =>
  error instanceof ApiError && statuses.includes(error.status ?? 0);

/** The API groups that serve each kind. A second entry is for older clusters that lack the first. */
const GROUPS: Record<Kind, string[]> = {
  Pod: ['/api/v1'],
  Namespace: ['/api/v1'],
  ReplicationController: ['/api/v1'],
  Deployment: ['/apis/apps/v1'],
  StatefulSet: ['/apis/apps/v1'],
  DaemonSet: ['/apis/apps/v1'],
  ReplicaSet: ['/apis/apps/v1'],
  Job: ['/apis/batch/v1'],
  CronJob: ['/apis/batch/v1', '/apis/batch/v1beta1'],
  Rollout: ['/apis/argoproj.io/v1alpha1'],
};

/** Custom resources take no strategic merge patch. */
export const patchTypeOf = (kind: Kind): 'merge' | 'strategic' =>
  kind === 'Rollout' ? 'merge' : 'strategic';

/** The name by which kubectl knows a kind. Other projects have a Rollout too. */
export const resourceOf = (kind: string): string =>
  kind === 'Rollout' ? 'rollouts.argoproj.io' : kind.toLowerCase();

export const collectionPaths = (kind: Kind, namespace?: string): string[] =>
  GROUPS[kind].map(
    (group) =>
      `${group}${namespace ? `/namespaces/${encodeURIComponent(namespace)}` : ''}/${kind.toLowerCase()}s`,
  );

export const objectPath = (kind: Kind, { namespace, name }: Named): string =>
  `${GROUPS[kind][0]}/namespaces/${encodeURIComponent(namespace)}/${kind.toLowerCase()}s/${encodeURIComponent(name)}`;

export const withQuery = (path: string, query: Record<string, string>): string =>
  `${path}?${new URLSearchParams(query).toString()}`;

export async function getJson<T>(api: KubernetesApi, path: string): Promise<T> {
  const answer = parseJson(await api.get(path));
  if (!answer || typeof answer !== 'object') throw new Error(`Kubernetes gave no JSON for ${path}`);
  return answer as T;
}
