import type { Readable } from 'node:stream';
import type { SecureContext } from 'node:tls';
import type { Dispatcher } from 'undici';
import { LATE, within } from '../async/deadline.js';
import { codeOf, messageOf } from '../async/failure.js';
import { limits } from '../config/limits.js';
import { proxyAuthorization, proxyFor, type ProxyRules } from '../config/proxy-rules.js';
import { RegistryError } from '../oci/errors.js';
import type { RemoteResponse } from '../store/remote-repository.js';
import { trustAlso } from '../tls/trust.js';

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
  redirected?: boolean;
  statusText?: string;
  rawHeaders: Record<string, string | string[] | undefined>;
}

/** Upstream gave no answer that we can use. A cached copy may stand in. */
export class UpstreamUnavailable extends RegistryError {
  constructor(
    message: string,
    /** Whether asking again at once may help. */
    readonly passing = false,
  ) {
    super(502, 'UNAVAILABLE', message);
  }
}

const REDIRECTS = [301, 302, 303, 307, 308];

function explainFailure(error: unknown, url: URL, proxy?: URL): UpstreamUnavailable {
  const code = codeOf(error) ?? '';
  const via = proxy ? ` through the proxy ${proxy.host}` : '';
  const hint = /CERT|SELF_SIGNED|UNABLE_TO_VERIFY/.test(code)
    ? '; if you trust its CA, set caFile'
    : /WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG/.test(code)
      ? `; if it speaks plain HTTP, set upstream: http://${url.host}`
      : '';
  const cause = code.startsWith('ERR_SSL') ? 'TLS failed' : messageOf(error);
  const passing = ['ECONNRESET', 'EPIPE', 'UND_ERR_SOCKET'].includes(code);
  return new UpstreamUnavailable(`cannot reach ${url.host}${via}: ${cause}${hint}`, passing);
}

/** HTTP to the outside: through the upstream proxy where one applies, always verifying certificates. */
export class Transport {
  private readonly dispatchers = new Map<string, Dispatcher>();
  private trust?: SecureContext;

  constructor(
    private readonly proxies: ProxyRules,
    private readonly extraCas: string[],
  ) {}

  private async dispatcherFor(proxy: URL | undefined): Promise<Dispatcher> {
    // Loaded late: a proxy that serves only local builds never needs it.
    const { Agent, ProxyAgent } = await import('undici');
    let dispatcher = this.dispatchers.get(proxy?.href ?? '');
    if (dispatcher) return dispatcher;
    this.trust ??= trustAlso(this.extraCas);
    const tls = { secureContext: this.trust, rejectUnauthorized: true, timeout: limits.upstreamConnect };
    const common = { keepAliveTimeout: 30_000, maxHeaderSize: limits.headerBytes };
    dispatcher = proxy
      ? new ProxyAgent({
          ...common,
          uri: proxy.origin,
          token: proxyAuthorization(proxy),
          requestTls: tls,
          proxyTls: tls,
          proxyTunnel: false,
        })
      : new Agent({ ...common, connect: tls, autoSelectFamily: true });
    this.dispatchers.set(proxy?.href ?? '', dispatcher);
    return dispatcher;
  }

  async send({
    method,
    url,
    headers,
    body,
    timeout = limits.upstreamAnswer,
    signal,
  }: Request): Promise<Response> {
    const proxy = proxyFor(this.proxies, url);
    const dispatcher = await this.dispatcherFor(proxy);
    try {
      const asked = dispatcher.request({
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
        discard: () => void response.body.dump({ limit: limits.errorBytes }).catch(() => undefined),
      };
    } catch (error) {
      throw signal?.aborted ? error : explainFailure(error, url, proxy);
    }
  }

  /** Follows redirects. Credentials stay with their origin: storage services refuse them, or keep them. */
  async follow(request: Request): Promise<Response> {
    let { url } = request;
    for (let hops = 0; hops <= limits.redirects; hops++) {
      const { authorization, ...others } = request.headers ?? {};
      const headers = url.origin === request.url.origin ? { ...others, authorization } : others;
      const response = await this.send({ ...request, url, headers });
      const { location } = response.headers;
      if (!REDIRECTS.includes(response.status) || !location) return { ...response, redirected: hops > 0 };
      response.discard();
      if (!URL.canParse(location, url.href))
        throw new UpstreamUnavailable(`${url.host} redirects to an invalid URL`);
      url = new URL(location, url);
    }
    throw new UpstreamUnavailable(`${request.url.host} redirects more than ${limits.redirects} times`);
  }

  async close(): Promise<void> {
    await Promise.all([...this.dispatchers.values()].map((dispatcher) => dispatcher.destroy()));
  }
}
