// A laptop's link is held by one replica, and any other passes its questions on to that one. Replicas reach each other
// at addresses that their certificate is not for, so each request and answer is signed with a key from the CA that
// they share.
import { createHmac, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { type IncomingMessage, request as requestHttp, type ServerResponse } from 'node:http';
import { request as requestHttps } from 'node:https';
import { LRUCache } from 'lru-cache';
import { messageOf } from '../../base/errors.js';
import { limits } from '../../base/limits.js';
import { parseJson } from '../../base/oci/manifest.js';
import { readAtMost } from '../../base/oci/range.js';
import { isSameSecret } from '../../base/text/secrets.js';
import type { Timeouts } from '../../base/timeouts.js';
import type { LinkRow } from '../../content/store/rows.js';
import type { Laptop } from './connected-laptop.js';
import { LinkLost } from './laptop-client.js';
import type { OwnedName } from './owners.js';

export const REPLICA_PATH = '/link/replica';
const SIGNATURE_HEADER = 'x-autoregistry-signature';

export type Holder = LinkRow['holder'];

export type ReplicaCall =
  | { do: 'hello' }
  | { do: 'ask' | 'receive'; name: OwnedName }
  /** The user has connected to another replica. */
  | { do: 'release'; user: string; id: string };

interface CallResult {
  value?: unknown;
  error?: string;
  isLost?: boolean;
}

export class Replicas {
  /** For each instance, the one of its addresses that led to it. */
  private readonly urls = new LRUCache<string, string>({ max: 100 });

  constructor(
    private readonly instance: string,
    private readonly secret: () => Buffer,
    private readonly timeouts: Timeouts,
  ) {}

  private sign(...parts: string[]): string {
    return createHmac('sha256', this.secret())
      .update(JSON.stringify(['replica', ...parts]))
      .digest('hex');
  }

  private isSigned(signature: unknown, ...parts: string[]): boolean {
    return isSameSecret(String(signature), this.sign(...parts));
  }

  laptopAt(holder: Holder): Laptop {
    return {
      ask: (name) => this.call(holder, { do: 'ask', name }),
      receive: (name) => this.call(holder, { do: 'receive', name }),
    };
  }

  async call<T>({ instance, urls }: Holder, call: ReplicaCall): Promise<T> {
    let result: CallResult;
    try {
      const greet = (url: string): Promise<string> =>
        this.send(url, instance, { do: 'hello' }).then(() => url);
      const url = this.urls.get(instance) ?? (await Promise.any(urls.map(greet)));
      this.urls.set(instance, url);
      result = await this.send(url, instance, call);
    } catch (cause) {
      this.urls.delete(instance);
      throw new LinkLost(`the replica that held its link does not answer at ${urls.join(' or ')}`, { cause });
    }
    if (result.error !== undefined)
      throw result.isLost ? new LinkLost(result.error) : new Error(result.error);
    return result.value as T;
  }

  private async send(url: string, instance: string, call: ReplicaCall): Promise<CallResult> {
    const query = new URLSearchParams({ call: JSON.stringify(call), nonce: randomUUID() }).toString();
    const headers = { [SIGNATURE_HEADER]: this.sign(instance, query) };
    const options = { headers, timeout: this.timeouts.replicaSilence, rejectUnauthorized: false };
    const request = (url.startsWith('https:') ? requestHttps : requestHttp)(
      `${url}${REPLICA_PATH}?${query}`,
      options,
    );
    request.on('timeout', () => request.destroy(new Error('no answer'))).on('error', () => undefined);
    const [response] = (await once(request.end(), 'response')) as [IncomingMessage];
    const body = await readAtMost(response, limits.listBytes, "a replica's answer");
    const { result = '', signature } = (parseJson(body) ?? {}) as { result?: string; signature?: string };
    if (!this.isSigned(signature, instance, query, result)) throw new Error('another server answered');
    return JSON.parse(result) as CallResult;
  }

  /** Whether another replica has sent this request to this one. */
  hasSigned({ url = '', headers }: IncomingMessage): boolean {
    return (
      url.startsWith(`${REPLICA_PATH}?`) &&
      this.isSigned(headers[SIGNATURE_HEADER], this.instance, queryOf(url))
    );
  }

  /** Answers a request for which `hasSigned` is true. */
  async answer(
    { url = '' }: IncomingMessage,
    response: ServerResponse,
    perform: (call: ReplicaCall) => Promise<unknown>,
  ): Promise<void> {
    const query = queryOf(url);
    // The spaces let the asker tell a replica that is working on an answer from a dead one.
    const keepAlive = setInterval(() => response.write(' '), this.timeouts.replicaSilence / 4);
    const outcome = await perform(JSON.parse(new URLSearchParams(query).get('call')!) as ReplicaCall).then(
      (value): CallResult => ({ value }),
      (error: unknown): CallResult => ({ error: messageOf(error), isLost: error instanceof LinkLost }),
    );
    clearInterval(keepAlive);
    const result = JSON.stringify(outcome);
    response.end(JSON.stringify({ result, signature: this.sign(this.instance, query, result) }));
  }
}

const queryOf = (url: string): string => url.slice(REPLICA_PATH.length + 1);
