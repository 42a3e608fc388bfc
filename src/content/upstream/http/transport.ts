import type { Readable } from 'node:stream';
import type { SecureContext } from 'node:tls';
import { LRUCache } from 'lru-cache';
import { LATE, within } from '../../../base/async/deadline.js';
import { codeOf, messageOf } from '../../../base/errors.js';
import { isRead } from '../../../base/http/methods.js';
import { limits } from '../../../base/limits.js';
import { localNetworkHint } from '../../../base/net/local-network.js';
import { proxyFor, type ProxyRules } from '../../../base/net/proxy-rules.js';
import type { Log } from '../../../base/status/log.js';
import type { Timeouts } from '../../../base/timeouts.js';
import type { RemoteResponse } from '../../store/registry/remote-repository.js';
import { AnswerTimes } from './answer-times.js';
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
  /** This many requests to the same hosts will follow at once, so connections are opened for them meanwhile. */
  spareConnections?: number;
  /** The bytes of the response's body that are received before anyone reads them. The default is 64 KiB. */
  bodyBuffer?: number;
}

export interface Response extends RemoteResponse {
  /** The URL that answered. After a redirect, it is not the one that was asked. */
  url: URL;
  /** Another origin answered. */
  redirected?: boolean;
  /** The registry was not asked, since its token service refused the login. */
  fromTokenService?: boolean;
  statusText?: string;
  rawHeaders: Record<string, string | string[] | undefined>;
}

export interface Trust {
  context(): SecureContext;
  /** Called when a server's certificate was rejected. It reads the CAs again, in case one was installed since. */
  reload(): void;
}

const REDIRECTS = [301, 302, 303, 307, 308];
const UNTRUSTED = /CERT|SELF_SIGNED|UNABLE_TO_VERIFY/;

const isRepeatable = (request: Pick<Request, 'method' | 'body'>): boolean => isRead(request) && !request.body;

function explainFailure(error: unknown, url: URL, proxy?: URL): UpstreamUnavailable {
  const code = codeOf(error) ?? '';
  const via = proxy ? ` through the proxy ${proxy.host}` : '';
  const hint = /ALERT.*(CERTIFICATE|HANDSHAKE|UNKNOWN_CA)/.test(code)
    ? '; if it wants a client certificate, set certFile and keyFile'
    : UNTRUSTED.test(code)
      ? '; if you trust its CA, set caFile'
      : /WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG/.test(code)
        ? `; if it speaks plain HTTP, set upstream: http://${url.host}`
        : localNetworkHint(error);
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
  private readonly answerTimes: AnswerTimes;

  constructor(
    private readonly proxies: ProxyRules,
    private readonly trust: Trust,
    private readonly timeouts: Timeouts,
    private readonly log: Log,
  ) {
    this.answerTimes = new AnswerTimes(timeouts);
  }

  private poolFor(url: URL): Connections {
    const proxy = proxyFor(this.proxies, url);
    const trust = [url, proxy].some((hop) => hop?.protocol === 'https:') ? this.trust.context() : undefined;
    let pool = this.pools.get(url.origin);
    if (!pool || pool.trust !== trust)
      this.pools.set(url.origin, (pool = new Connections(proxy, trust, this.timeouts)));
    return pool;
  }

  /**
   * After the laptop has slept or changed networks, kept-alive connections are dead without any sign of it. So if
   * the answer to a read on an existing connection is overdue, the read is sent again on a new one, and the first
   * answer wins.
   */
  async send(request: Request): Promise<Response> {
    const pool = this.poolFor(request.url);
    // After this request has taken its own connection.
    if (request.spareConnections) setImmediate(() => pool.prepare(request.url, request.spareConnections!));
    if (pool.open === 0 || !isRepeatable(request)) return this.sendOn(pool, request);
    const sentAt = Date.now();
    const first = this.attempt(pool, request);
    const early = await within(this.answerTimes.overdueAfter(request.url.origin), first.response);
    if (early !== LATE) return early;
    // If the origin has answered another request meanwhile, this one may only be slow, so it gets a few seconds
    // more.
    const later =
      pool.answeredAt > sentAt ? await within(4 * this.timeouts.silentConnection, first.response) : LATE;
    if (later !== LATE) return later;
    this.log.debug(
      { event: 'overdue', host: request.url.host },
      `an answer from ${request.url.host} is overdue; asking again on a new connection`,
    );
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
    { method, url, headers, body, timeout = this.timeouts.upstreamAnswer, signal, bodyBuffer }: Request,
  ): Promise<Response> {
    const sentAt = performance.now();
    try {
      const asked = pool.dispatcher.request({
        origin: url.origin,
        path: `${url.pathname}${url.search}`,
        method,
        headers: { 'user-agent': 'autoregistry', ...headers },
        body,
        signal,
        headersTimeout: timeout,
        bodyTimeout: this.timeouts.upstreamStall,
        highWaterMark: bodyBuffer,
        // undici closes the connection after a HEAD unless told otherwise.
        reset: false,
      });
      // undici's own timer doesn't cover a proxy that never answers CONNECT.
      const response = body ? await asked : await within(timeout + this.timeouts.upstreamConnect, asked);
      if (response === LATE) throw new Error('no answer');
      pool.answeredAt = Date.now();
      if (isRepeatable({ method, body })) this.answerTimes.note(url.origin, performance.now() - sentAt);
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
          // A short unread body is read to its end, so that the connection can be reused. Any other closes it.
          if (response.body.readableDidRead || response.body.listenerCount('readable') > 0)
            response.body.destroy();
          else
            void within(this.timeouts.errorBody, response.body.dump({ limit: limits.errorBytes }))
              .finally(() => response.body.destroy())
              .catch(() => undefined);
        },
      };
    } catch (error) {
      if (UNTRUSTED.test(codeOf(error) ?? '')) this.trust.reload();
      throw explainFailure(error, url, proxyFor(this.proxies, url));
    }
  }

  /**
   * Follows redirects. Credentials are not sent to another origin, since a CDN would refuse them or could misuse
   * them.
   */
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

  /** Closes the connections once their transfers have ended. A later request still works, on a new connection. */
  retire(): void {
    this.pools.clear();
  }

  async close(): Promise<void> {
    await Promise.all([...this.pools.values()].map(({ dispatcher }) => dispatcher.destroy()));
  }
}
