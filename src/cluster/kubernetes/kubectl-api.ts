import { messageOf } from '../../base/errors.js';
import type { ClusterNode } from '../nodes/node.js';
import {
  ApiError,
  collectionPaths,
  type KubernetesApi,
  type Named,
  objectPath,
  patchTypeOf,
  resourceOf,
} from './api.js';
import { FIELD_MANAGER } from './field-owners.js';
import type { Kind } from './objects.js';

const STATUSES: Record<string, number> = {
  Forbidden: 403,
  NotFound: 404,
  Conflict: 409,
  Expired: 410,
  Gone: 410,
};

/** Turns kubectl's failure into an `ApiError`. kubectl gives the API's reason only in its message. */
function asApiError(error: unknown): never {
  const reason = /Error from server \((\w+)\)/.exec(messageOf(error))?.[1];
  throw reason ? new ApiError(STATUSES[reason], messageOf(error)) : error;
}

/** The API through a node's own kubectl, where this machine can't reach the API's port. Each call is a process. */
export class KubectlApi implements KubernetesApi {
  constructor(private readonly node: ClusterNode) {}

  private run(input: string, verb: string, ...args: string[]): Promise<string> {
    const timeout = `--request-timeout=${this.node.timeouts.apiRequest}ms`;
    return this.node.script('kubectl', 'run', input, verb, timeout, ...args).catch(asApiError);
  }

  get(path: string): Promise<string> {
    return this.run('', 'get', '--raw', path);
  }

  async *stream(path: string, signal: AbortSignal): AsyncGenerator<Buffer> {
    try {
      yield* this.node.follow('kubectl', ['follow', 'get', '--raw', path], signal);
    } catch (error) {
      asApiError(error);
    }
  }

  async create(kind: Kind, namespace: string, object: object): Promise<void> {
    await this.run(
      JSON.stringify(object),
      'create',
      '--raw',
      collectionPaths(kind, namespace)[0]!,
      '--filename=-',
    );
  }

  async patch(kind: Kind, { namespace, name }: Named, patch: object): Promise<void> {
    const flags = [
      `--namespace=${namespace}`,
      `--field-manager=${FIELD_MANAGER}`,
      `--type=${patchTypeOf(kind)}`,
    ];
    await this.run('', 'patch', ...flags, `--patch=${JSON.stringify(patch)}`, '--', resourceOf(kind), name);
  }

  async delete(kind: Kind, target: Named, options: object): Promise<void> {
    await this.run(JSON.stringify(options), 'delete', '--raw', objectPath(kind, target), '--filename=-');
  }

  close(): void {}
}
