import type { Readable } from 'node:stream';
import type { SecureContext } from 'node:tls';
import { LRUCache } from 'lru-cache';
import { LATE, within } from '../async/deadline.js';
import { codeOf, messageOf } from '../async/failure.js';
import { limits } from '../config/limits.js';
import { proxyFor, type ProxyRules } from '../config/proxy-rules.js';
import type { RemoteResponse } from '../store/remote-repository.js';
import { Connections } from './connections.js';
import { UpstreamUnavailable } from './errors.js';

export interface Request {
  method: string;
  url: URL;
  headers?: Record<string, string | string[] | undefined>;
  body?: Buffer | Readable;
  /** How long to wait for the response's headers. */
  timeout?: number;
  signal?: AbortSignal;
}

export interface Response extends RemoteResponse {
  /** Who answered, which differs from who was asked after a redirect. */
  url: URL;
  /** Another origin answered. */
  redirected?: boolean;
  statusText?: string;
  rawHeaders: Record<string, string | string[] | undefined>;
}

export interface Trust {
  context(): SecureContext;
  /** A certificate was refused. Its CA may have been installed since we looked. */
  reload(): void;
}

const REDIRECTS = [301, 302, 303, 307, 308];
const UNTRUSTED = /CERT|SELF_SIGNED|UNABLE_TO_VERIFY/;

function explainFailure(error: unknown, url: URL, proxy?: URL): UpstreamUnavailable {
  const code = codeOf(error) ?? '';
  const via = proxy ? ` through the proxy ${proxy.host}` : '';
  const hint = /ALERT.*(CERTIFICATE|HANDSHAKE|UNKNOWN_CA)/.test(code)
    ? '; if it wants a client certificate, set certFile and keyFile'
    : UNTRUSTED.test(code)
      ? '; if you trust its CA, set caFile'
      : /WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG/.test(code)
        ? `; if it speaks plain HTTP, set upstream: http://${url.host}`
        : '';
  const cause = code.startsWith('ERR_SSL') ? 'TLS failed' : messageOf(error);
  const passing = ['ECONNRESET', 'EPIPE', 'UND_ERR_SOCKET', 'EAI_AGAIN'].includes(code);
  return new UpstreamUnavailable(`cannot reach ${url.host}${via}: ${cause}${hint}`, { passing });
}

/** HTTP to the outside: through the upstream proxy where one applies, always verifying certificates. */
export class Transport {
  private readonly pools = new LRUCache<string, Connections>({
    max: 64,
    dispose: (pool) => void pool.retire(),
  });

  constructor(
    private readonly proxies: ProxyRules,
    private readonly trust: Trust,
  ) {}

  private poolFor(url: URL): Connections {
    const proxy = proxyFor(this.proxies, url);
    const trust = [url, proxy].some((hop) => hop?.protocol === 'https:') ? this.trust.context() : undefined;
    let pool = this.pools.get(url.origin);
    if (!pool || pool.trust !== trust) this.pools.set(url.origin, (pool = new Connections(proxy, trust)));
    return pool;
  }

  /**
   * A connection that the laptop's sleep or another network has cut gives no sign of it. So where the
   * origin stays silent on connections that were there before, a read is sent once more on a new one.
   */
  async send(request: Request): Promise<Response> {
    const pool = this.poolFor(request.url);
    const mayBeDead =
      pool.open > 0 && (request.method === 'GET' || request.method === 'HEAD') && !request.body;
    if (!mayBeDead) return this.sendOn(pool, request);
    const sentAt = Date.now();
    const first = this.attempt(pool, request);
    const early = await within(limits.silentConnection, first.response);
    if (early !== LATE) return early;
    // Other answers may have come over new connections, so they buy this one only a little more time.
    const later = pool.answeredAt > sentAt ? await within(4 * limits.silentConnection, first.response) : LATE;
    if (later !== LATE) return later;
    if (this.pools.peek(request.url.origin) === pool) this.pools.delete(request.url.origin);
    const attempts = [first, this.attempt(this.poolFor(request.url), request)];
    const response = await Promise.any(attempts.map((each) => each.response)).catch(
      () => attempts[1]!.response,
    );
    for (const each of attempts) each.cancelUnless(response);
    return response;
  }

  private attempt(
    pool: Connections,
    request: Request,
  ): { response: Promise<Response>; cancelUnless(kept: Response): void } {
    const control = new AbortController();
    const cancel = (): void => control.abort();
    let got: Response | undefined;
    if (request.signal?.aborted) cancel();
    request.signal?.addEventListener('abort', cancel, { once: true });
    const response = this.sendOn(pool, { ...request, signal: control.signal }).then(
      (answer) => (got = answer),
    );
    return { response, cancelUnless: (kept) => void (got === kept || cancel()) };
  }

  private async sendOn(
    pool: Connections,
    { method, url, headers, body, timeout = limits.upstreamAnswer, signal }: Request,
  ): Promise<Response> {
    try {
      const asked = pool.dispatcher.request({
        origin: url.origin,
        path: `${url.pathname}${url.search}`,
        method,
        headers: { 'user-agent': 'autoregistry', ...headers },
        body,
        signal,
        headersTimeout: timeout,
        highWaterMark: 32 * 1024,
        bodyTimeout: limits.upstreamStall,
        // undici closes the connection after a HEAD unless told otherwise.
        reset: false,
      });
      // undici's own timer doesn't cover a proxy that never answers CONNECT.
      const response = body ? await asked : await within(timeout + limits.upstreamConnect, asked);
      if (response === LATE) throw new Error('no answer');
      pool.answeredAt = Date.now();
      response.body.on('error', () => undefined);
      const joined = Object.entries(response.headers).map(([name, value]) => [
        name,
        [value].flat().join(', '),
      ]);
      return {
        status: response.statusCode,
        statusText: response.statusText,
        url,
        headers: Object.fromEntries(joined) as Record<string, string>,
        rawHeaders: response.headers,
        body: response.body,
        discard: () => {
          // A short body is read, which keeps the connection.
          if (response.body.readableDidRead || response.body.listenerCount('readable') > 0)
            response.body.destroy();
          else
            void within(limits.errorBody, response.body.dump({ limit: limits.errorBytes }))
              .finally(() => response.body.destroy())
              .catch(() => undefined);
        },
      };
    } catch (error) {
      if (UNTRUSTED.test(codeOf(error) ?? '')) this.trust.reload();
      throw explainFailure(error, url, proxyFor(this.proxies, url));
    }
  }

  /** Follows redirects. Credentials stay with their origin: storage services refuse them, or keep them. */
  async follow(request: Request): Promise<Response> {
    let { url } = request;
    for (let hops = 0; hops <= limits.redirects; hops++) {
      const redirected = url.origin !== request.url.origin;
      const headers = redirected
        ? { ...request.headers, authorization: undefined, cookie: undefined }
        : request.headers;
      const response = await this.send({ ...request, url, headers });
      const { location } = response.headers;
      if (!REDIRECTS.includes(response.status) || !location) return { ...response, redirected };
      response.discard();
      const next = URL.canParse(location, url.href) ? new URL(location, url) : undefined;
      if (!next || !/^https?:$/.test(next.protocol))
        throw new UpstreamUnavailable(`${url.host} redirects to an invalid URL`);
      url = next;
    }
    throw new UpstreamUnavailable(`${request.url.host} redirects more than ${limits.redirects} times`);
  }

  /** Transfers under way go on. A later request opens new connections, which end once idle. */
  retire(): void {
    this.pools.clear();
  }

  async close(): Promise<void> {
    await Promise.all([...this.pools.values()].map(({ dispatcher }) => dispatcher.destroy()));
  }
}
