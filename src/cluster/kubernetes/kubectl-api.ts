import { messageOf } from '../../base/errors.js';
import type { Timeouts } from '../../base/timeouts.js';
import type { ClusterNode } from '../nodes/node.js';
import { ApiError, FIELD_MANAGER, type KubernetesApi, objectPath } from './api.js';
import type { Kind, Metadata } from './objects.js';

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

/** A kubectl with its credentials. A failure is thrown with what kubectl printed. */
export interface Kubectl {
  run(input: string, args: string[]): Promise<string>;
  follow(args: string[], signal: AbortSignal): AsyncIterable<Buffer>;
}

export const nodesKubectl = (node: ClusterNode): Kubectl => ({
  run: (input, args) => node.script('kubectl', 'run', input, ...args),
  follow: (args, signal) => node.follow('kubectl', ['follow', ...args], signal),
});

/** The API through kubectl: a node's own where this machine can't reach the API's port, or the user's. Each call is a process. */
export class KubectlApi implements KubernetesApi {
  constructor(
    private readonly kubectl: Kubectl,
    private readonly timeouts: Timeouts,
  ) {}

  private run(input: string, verb: string, ...args: string[]): Promise<string> {
    return this.kubectl
      .run(input, [verb, `--request-timeout=${this.timeouts.apiRequest}ms`, ...args])
      .catch(asApiError);
  }

  get(path: string): Promise<string> {
    return this.run('', 'get', '--raw', path);
  }

  async *stream(path: string, signal: AbortSignal): AsyncGenerator<Buffer> {
    try {
      yield* this.kubectl.follow(['get', '--raw', path], signal);
    } catch (error) {
      asApiError(error);
    }
  }

  async patch(kind: Kind, { namespace, name }: Metadata, patch: object): Promise<void> {
    const flags = [`--namespace=${namespace}`, `--field-manager=${FIELD_MANAGER}`];
    await this.run('', 'patch', ...flags, `--patch=${JSON.stringify(patch)}`, '--', kind.toLowerCase(), name);
  }

  async delete(kind: Kind, target: Metadata, options: object): Promise<void> {
    await this.run(JSON.stringify(options), 'delete', '--raw', objectPath(kind, target), '--filename=-');
  }

  close(): void {}
}
