import { once } from 'node:events';
import type { IncomingMessage } from 'node:http';
import { Agent, request } from 'node:https';
import { text } from 'node:stream/consumers';
import { checkServerIdentity } from 'node:tls';
import { activeTimeoutSignal } from '../../base/async/deadline.js';
import { parseJson } from '../../base/oci/manifest.js';
import { hostnameOf } from '../../base/oci/reference.js';
import type { Timeouts } from '../../base/timeouts.js';
import { ApiError, FIELD_MANAGER, type KubernetesApi, objectPath, withQuery } from './api.js';
import type { Credentials } from './kubeconfig.js';
import type { Kind, Metadata } from './objects.js';

export interface ApiAddress {
  host: string;
  port: number;
}

/** The API at an address that this machine reaches, with a node's own credentials. */
export class HttpsApi implements KubernetesApi {
  private readonly agent: Agent;

  constructor(
    private readonly address: ApiAddress,
    private readonly credentials: Credentials,
    private readonly timeouts: Timeouts,
  ) {
    const { server, ca, cert, key } = credentials;
    this.agent = new Agent({
      keepAlive: true,
      keepAliveMsecs: 30_000,
      ca,
      cert,
      key,
      rejectUnauthorized: ca !== undefined,
      // The certificate is checked for the name that the node uses, since it is not valid for the address that we
      // connect to.
      checkServerIdentity: (_, certificate) => checkServerIdentity(hostnameOf(server.host), certificate),
    });
  }

  private async send(
    method: string,
    path: string,
    signal: AbortSignal,
    body?: { type: string; value: object },
  ): Promise<IncomingMessage> {
    const { token } = this.credentials;
    const bytes = body && Buffer.from(JSON.stringify(body.value));
    const headers = {
      'user-agent': 'autoregistry',
      ...(token && { authorization: `Bearer ${token}` }),
      ...(bytes && { 'content-type': body.type, 'content-length': bytes.length }),
    };
    const outgoing = request({ ...this.address, agent: this.agent, method, path, headers, signal });
    // A failure after the headers also reaches whoever reads the body.
    outgoing.on('error', () => undefined).end(bytes);
    const [response] = (await once(outgoing, 'response')) as [IncomingMessage];
    const { statusCode = 0, statusMessage } = response;
    if (statusCode < 300) return response;
    const status = parseJson(await text(response)) as { message?: string } | undefined;
    throw new ApiError(statusCode, status?.message ?? `${statusCode} ${statusMessage}`);
  }

  private async write(method: string, path: string, type: string, value: object): Promise<void> {
    await text(await this.send(method, path, activeTimeoutSignal(this.timeouts.apiRequest), { type, value }));
  }

  get(path: string): Promise<string> {
    return text(this.stream(path, activeTimeoutSignal(this.timeouts.apiRequest)));
  }

  async *stream(path: string, signal: AbortSignal): AsyncGenerator<Buffer> {
    yield* await this.send('GET', path, signal);
  }

  patch(kind: Kind, target: Metadata, patch: object): Promise<void> {
    const path = withQuery(objectPath(kind, target), { fieldManager: FIELD_MANAGER });
    return this.write('PATCH', path, 'application/strategic-merge-patch+json', patch);
  }

  delete(kind: Kind, target: Metadata, options: object): Promise<void> {
    return this.write('DELETE', objectPath(kind, target), 'application/json', options);
  }

  close(): void {
    this.agent.destroy();
  }
}
