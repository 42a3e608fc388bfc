import { parseJson } from '../../base/oci/manifest.js';
import type { Kind, Metadata } from './objects.js';

/** A cluster's API, reached over HTTPS or through a node's kubectl. */
export interface KubernetesApi {
  get(path: string): Promise<string>;
  /** The answer's body as it comes, until `signal` ends it. */
  stream(path: string, signal: AbortSignal): AsyncIterable<Buffer>;
  /** A strategic merge patch. */
  patch(kind: Kind, target: Metadata, patch: object): Promise<void>;
  delete(kind: Kind, target: Metadata, options: object): Promise<void>;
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

export const hasStatus = (error: unknown, ...statuses: number[]): boolean =>
  error instanceof ApiError && statuses.includes(error.status ?? 0);

/**
 * Flux removes fields that kubectl's field managers own, which would undo a restart. It leaves the fields of this
 * manager alone.
 */
export const FIELD_MANAGER = 'flux-client-side-apply';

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
};

export const collectionPaths = (kind: Kind, namespace?: string): string[] =>
  GROUPS[kind].map(
    (group) =>
      `${group}${namespace ? `/namespaces/${encodeURIComponent(namespace)}` : ''}/${kind.toLowerCase()}s`,
  );

export const objectPath = (kind: Kind, { namespace, name }: Metadata): string =>
  `${GROUPS[kind][0]}/namespaces/${encodeURIComponent(namespace)}/${kind.toLowerCase()}s/${encodeURIComponent(name)}`;

export const withQuery = (path: string, query: Record<string, string>): string =>
  `${path}?${new URLSearchParams(query).toString()}`;

export async function getJson<T>(api: KubernetesApi, path: string): Promise<T> {
  const answer = parseJson(await api.get(path));
  if (!answer || typeof answer !== 'object') throw new Error(`Kubernetes gave no JSON for ${path}`);
  return answer as T;
}
